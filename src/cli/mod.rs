//! The `rondel` command: configuration and subcommands.

mod address;
mod bench;
mod client;
mod config;
mod data;
mod descriptors;
mod examples;
mod failure;
mod files;
mod grammar;
mod logging;
mod offline;
mod output;
mod password;
mod place;
mod repl;
mod serve;
mod store;
mod text;
mod units;
mod wire;

use std::process::ExitCode;

use clap::{ArgMatches, FromArgMatches};

use self::config::{Config, LogFormat};
use self::data::Operation;
use self::failure::{Failure, Result, Status};
use self::grammar::{Command, Invocation};
use self::offline::IfAbsent;
use self::output::{Output, complain};
use self::place::Place;

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let matches = grammar::command().get_matches();
    let Invocation { json, command } = arguments(&matches);
    let mut output = Output::new(json);
    let done = run(command, &matches, &mut output);
    let Err(failure) = output.flush().and(done) else { return ExitCode::SUCCESS };
    if logging::is_server_log() {
        tracing::error!("{failure}");
    } else if failure.status != Status::Success {
        complain(&failure);
    }
    ExitCode::from(failure.status as u8)
}

fn arguments<T: FromArgMatches>(matches: &ArgMatches) -> T {
    T::from_arg_matches(matches).unwrap_or_else(|error| error.exit())
}

fn run(command: Command, matches: &ArgMatches, output: &mut Output) -> Result<()> {
    if !matches!(command, Command::Serve(_)) {
        logging::start_for_command();
    }
    match command {
        Command::Serve(flags) => {
            let config = Config::load(flags)?;
            let format =
                if output.wants_json { LogFormat::Json } else { config.settings.log_format };
            logging::start_for_server(config.settings.log_level, format);
            serve::run(&config)
        }
        Command::Config(flags) => {
            let config = Config::load(flags)?;
            config.warnings.iter().for_each(complain);
            output.report(&config.to_json(), config.to_toml())
        }
        Command::Data(mut operation) => {
            let (_, matches) = matches.subcommand().ok_or(Failure::usage("name a command"))?;
            let absent = match &mut operation {
                Operation::Set(args) => args.read_standard_input().map(|()| IfAbsent::Create)?,
                _ => IfAbsent::Refuse,
            };
            arguments::<Place>(matches).with_store(absent, |store| operation.run(store, output))
        }
        Command::Repl(place) => {
            place.with_store(IfAbsent::Create, |store| repl::run(store, output))
        }
        Command::Verify(args) => files::verify(&args, output),
        Command::Import(args) => files::import(&args, output),
        Command::Export(args) => files::export(&args, output),
        Command::Bench(args) => bench::run(&args, output),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut grammar::command(), "rondel", &mut script);
            output.raw(&script)
        }
    }
}
