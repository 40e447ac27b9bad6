//! The `rondel` command.

fn main() -> std::process::ExitCode {
    rondel::cli::main()
}
