//! The page of every command's flags.

use clap::{Arg, ArgAction, Command, CommandFactory};

use super::{sentence, table};
use crate::cli::Cli;

const OPENING: &str = "# Flags

This page lists every command of `pointsman` with its arguments and flags, as `pointsman COMMAND --help` does. A flag can
also be given as a variable, and the flag wins if both are. These two lines do the same:

```sh
pointsman check -f routes/ --trusted-domains example.com
POINTSMAN_TRUSTED_DOMAINS=example.com pointsman check -f routes/
```

With the chart, set the flags of `operator` and `agent` through its [values](values.md), some of which have other defaults.
";

pub fn page() -> String {
    let mut cli = Cli::command().disable_help_subcommand(true);
    cli.build();
    let mut commands = Vec::new();
    let mut sections = String::new();
    for command in cli.get_subcommands() {
        let name = command.get_name();
        commands.push([format!("[`{name}`](#{name})"), about(command)]);
        sections += &section(command, name);
    }
    format!(
        "{OPENING}{}{sections}",
        table(["command", "description"], &commands)
    )
}

fn about(command: &Command) -> String {
    sentence(&command.get_about().unwrap().to_string())
}

fn section(command: &Command, name: &str) -> String {
    let is_listed = |arg: &&Arg| !arg.is_hide_set() && !matches!(arg.get_action(), ArgAction::Help);
    let rows: Vec<_> = command.get_arguments().filter(is_listed).map(row).collect();
    let flags = table(["flag", "variable", "default", "description"], &rows);
    let inner = command
        .get_subcommands()
        .map(|inner| section(inner, &format!("{name} {}", inner.get_name())));
    format!(
        "\n## {name}\n\n{}\n{flags}{}",
        about(command),
        inner.collect::<String>()
    )
}

fn row(arg: &Arg) -> [String; 4] {
    let short = match (arg.get_short(), arg.get_long()) {
        (Some(short), Some(_)) => Some(format!("-{short}, ")),
        _ => None,
    };
    let variable = arg.get_env().map(|name| format!("`{}`", name.display()));

    // A default that is worked out at run time stands at the end of the help.
    let help = arg
        .get_long_help()
        .or(arg.get_help())
        .map(ToString::to_string)
        .unwrap_or_default();
    let (help, worked_out) = help.split_once(" [default: ").unwrap_or((&help, ""));
    let fixed: Vec<_> = arg
        .get_default_values()
        .iter()
        .map(|value| value.to_string_lossy())
        .collect();
    let default = match fixed.join(",") {
        _ if arg.is_required_set() => "required".into(),
        fixed if fixed.is_empty() => worked_out.trim_end_matches(']').into(),
        fixed => format!("`{fixed}`"),
    };

    let choices = arg.get_possible_values();
    let choices = choices
        .iter()
        .filter(|choice| !choice.is_hide_set() && !["true", "false"].contains(&choice.get_name()));
    let choices: Vec<_> = choices
        .map(|choice| format!("`{}`", choice.get_name()))
        .collect();
    let mut description = sentence(help);
    if !choices.is_empty() {
        description += &format!(" Takes {}.", choices.join(" or "));
    }
    [
        format!("`{}{arg}`", short.unwrap_or_default()),
        variable.unwrap_or_default(),
        default,
        description.trim().into(),
    ]
}
