#[sim::main(clock = "real")]
async fn main() {}
