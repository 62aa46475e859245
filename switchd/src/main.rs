fn main() -> std::process::ExitCode {
    switchd::main()
}
