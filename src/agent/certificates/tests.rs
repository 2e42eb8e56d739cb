use std::net::Ipv4Addr;

use chrono::TimeDelta;

use super::*;
use crate::model::Host;

fn day(number: i64) -> DateTime<Utc> {
    DateTime::UNIX_EPOCH + TimeDelta::days(number)
}

/// The first two are of one namespace.
fn source(number: usize) -> Source {
    let namespace = if number < 2 { "shop" } else { "team" };
    Source::Copy((namespace.into(), number.to_string().into()))
}

/// Each certificate is its names, and its first and last day. Today is day 100.
fn choose(certificates: &[(&str, i64, i64)], hosts: &str) -> Choice {
    let candidate = |(number, &(names, from, to)): (usize, &(&str, i64, i64))| {
        let leaf = Leaf {
            der: number.to_string().into_bytes().into(),
            validity: crate::model::x509::Validity {
                not_before: day(from),
                not_after: day(to),
            },
            common_name: None,
            dns_names: names.split(' ').map(String::from).collect(),
            addresses: Vec::new(),
            renewal_id: None,
            is_rsa: false,
        };
        (
            source(number),
            Candidate::new(leaf, "".into(), Engine::Traefik),
        )
    };
    let candidates: Vec<_> = certificates.iter().enumerate().map(candidate).collect();
    let offers: Vec<_> = candidates
        .iter()
        .map(|(source, candidate)| (source, candidate))
        .collect();
    let hosts: Vec<_> = hosts
        .split(' ')
        .map(|host| Host::parse(host).unwrap())
        .collect();
    choice::choose(&offers, hosts.iter(), day(100))
}

#[test]
fn a_certificate_is_left_out_only_if_a_proxy_would_show_it_in_the_place_of_a_better_one() {
    for (certificates, left_out) in [
        (&[("a.x.test", 0, 90)][..], &[][..]),
        (&[("*.x.test", 0, 90), ("*.x.test", 90, 180)], &[0]),
        (&[("*.x.test", 0, 90), ("*.x.test", 0, 80)], &[1]),
        (&[("*.x.test", 0, 110), ("*.x.test", 90, 180)], &[0]),
        (&[("*.x.test", 0, 110), ("*.x.test", 105, 180)], &[1]),
        (&[("a.x.test", 0, 90), ("*.x.test", 90, 180)], &[0]),
        (&[("*.x.test", 0, 90), ("a.x.test", 90, 180)], &[]),
        (&[("a.x.test b.x.test", 0, 90), ("a.x.test", 90, 180)], &[0]),
        (&[("a.x.test b.x.test", 0, 90), ("b.x.test", 90, 180)], &[]),
        (&[("a.x.test", 0, 90), ("*.x.test", 0, 80)], &[]),
        (
            &[
                ("a.x.test", 0, 90),
                ("other.test", 0, 180),
                ("*.x.test", 90, 180),
            ],
            &[],
        ),
    ] {
        let choice = choose(certificates, "a.x.test b.x.test");
        assert_eq!(
            choice.left_out,
            left_out.iter().copied().map(source).collect(),
            "{certificates:?}"
        );
    }
}

#[test]
fn the_choice_holds_until_the_next_date_of_any_certificate() {
    assert_eq!(
        choose(&[("a.test", 0, 110), ("a.test", 105, 180)], "a.test").until,
        Some(day(105))
    );
    assert_eq!(choose(&[("a.test", 0, 90)], "a.test").until, None);
}

#[test]
fn a_certificate_is_asked_for_where_no_other_can_stand_in_for_it() {
    let certificates = [
        ("a.x.test b.x.test", 0, 180),
        ("a.x.test", 0, 180),
        ("*.x.test", 0, 180),
    ];
    let choice = choose(&certificates, "a.x.test b.x.test *.x.test");
    let asked: Vec<_> = choice
        .expected
        .values()
        .map(|it| (it.server_name(), it.accepted.len()))
        .collect();
    assert_eq!(
        asked,
        [
            ("b.x.test".into(), 1),
            ("a.x.test".into(), 2),
            ("_.x.test".into(), 1)
        ]
    );
}

#[tokio::test]
async fn what_has_been_shown_is_not_asked_for_again_and_a_silent_proxy_blames_no_certificate() {
    // Bound and not listening, so it refuses every connection.
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind((Ipv4Addr::LOCALHOST, 0).into()).unwrap();
    let mut certificates =
        Certificates::new(Engine::Traefik, socket.local_addr().unwrap()).unwrap();
    certificates.expected = choose(&[("a.test", 0, 180)], "a.test").expected;
    certificates.shown = certificates.expected.clone();
    assert!(certificates.prove().await.is_ok());
    certificates.expected =
        choose(&[("a.test", 0, 180), ("b.test", 0, 180)], "a.test b.test").expected;
    assert!(matches!(
        certificates.prove().await,
        Err(LoadError::Away(_))
    ));
    assert_eq!(
        Vec::from_iter(certificates.unproven().map(|(source, _)| source.clone())),
        [source(1)]
    );
}
