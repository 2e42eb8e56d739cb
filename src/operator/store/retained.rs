//! What namespaces keep of objects that are gone.

use std::collections::HashSet;

use chrono::DateTime;
use sea_orm::sea_query::{Expr, ExprTrait};
use uuid::Uuid;

use super::ids::derived;
use super::inventory::{ACCEPTED, accepted};
use super::rows::{in_ascii, text};
use super::session::{Existing, Row, cells};
use super::{Error, Store};
use crate::compiler::Retained;
use crate::model::ObjectKey;

const TABLE: &str = "retained_claims";
const BATCH: usize = 200;

/// The ids of the rows.
pub type RetainedRows = HashSet<Uuid>;

fn id(Retained { last, until, .. }: &Retained) -> Uuid {
    derived(&[
        "retained",
        &last.object.uid,
        &text(&(last.object.generation, &last.hosts, until)),
    ])
}

impl Store {
    pub async fn load_retained(&self) -> Result<Vec<Retained>, Error> {
        let mut found = Vec::new();
        self.scan(
            TABLE,
            "id",
            &[
                &ACCEPTED[..],
                &["holder", "closed_entry", "awaited", "ends_at"],
            ]
            .concat(),
            |row| {
                match retained(row) {
                    Ok(retained) => found.extend(retained),
                    Err(error) => {
                        tracing::warn!(%error, id = %row.id("id")?, "skipping a retained claim")
                    }
                }
                Ok(())
            },
        )
        .await?;
        Ok(found)
    }

    pub async fn retained_rows(&self) -> Result<RetainedRows, Error> {
        let mut rows = RetainedRows::new();
        self.scan(TABLE, "id", &[], |row| {
            row.id("id").map(|id| rows.extend([id]))
        })
        .await?;
        Ok(rows)
    }

    /// Brings the table, and with it `rows`, in sync with `wanted`.
    pub async fn write_retained(
        &self,
        wanted: &[Retained],
        rows: &mut RetainedRows,
    ) -> Result<(), Error> {
        let ids: Vec<_> = wanted.iter().map(id).collect();
        for (
            &id,
            Retained {
                last,
                holder,
                closed,
                is_awaited,
                until,
            },
        ) in ids.iter().zip(wanted)
        {
            if rows.contains(&id) {
                continue;
            }
            let object = &last.object;
            let key = &last.object.key;
            let row = cells! {
                id: id, kind: key.kind.as_str(), namespace: &*key.namespace, name: &*key.name, uid: &*object.uid,
                accepted_generation: object.generation, accepted_spec: in_ascii(&object.spec), hosts: text(&last.hosts),
                holder: text(&holder.namespace), closed_entry: closed.as_ref().map(|entry| in_ascii(&text(entry))),
                created_at: DateTime::from_timestamp(object.created, 0).unwrap_or_default(), ends_at: *until,
                awaited: *is_awaited,
            };
            match self
                .session()
                .insert(TABLE, vec![row], Existing::Keep(&["id"]))
                .await
            {
                Err(error) if error.is_about_values() => {
                    tracing::warn!(object = %key, %error, "cannot record a claim")
                }
                written => written?,
            }
            rows.insert(id);
        }
        let ended: Vec<_> = rows
            .difference(&ids.into_iter().collect())
            .copied()
            .collect();
        for batch in ended.chunks(BATCH) {
            self.session()
                .delete(TABLE, Expr::col("id").is_in(batch.iter().copied()))
                .await?;
            rows.retain(|id| !batch.contains(id));
        }
        Ok(())
    }
}

fn retained(row: &Row) -> Result<Option<Retained>, Error> {
    let Some(last) = accepted(row)? else {
        return Ok(None);
    };
    let namespace = serde_json::from_str(&row.get::<String>("holder")?).map_err(Error::corrupt)?;
    let closed = row
        .get::<Option<String>>("closed_entry")?
        .map(|entry| serde_json::from_str(&entry));
    Ok(Some(Retained {
        holder: ObjectKey {
            namespace,
            ..last.object.key.clone()
        },
        closed: closed.transpose().map_err(Error::corrupt)?,
        is_awaited: row.get("awaited")?,
        until: row.get("ends_at")?,
        last,
    }))
}
