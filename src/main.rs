//! The `pgwake` command.

fn main() -> std::process::ExitCode {
    pgwake::main()
}
