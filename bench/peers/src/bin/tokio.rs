//! The hold workload and the basics on tokio, on one thread and with its clock paused.

workloads::portable_workloads!(tokio);

fn block_on<F: Future>(model: F) -> F::Output {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    builder.enable_time().start_paused(true).build().unwrap().block_on(model)
}

fn main() {
    let (workload, sizes) = workloads::arguments();
    match &workload[..] {
        "hold" => hold(),
        "basics" => basics(sizes[0], sizes[1]),
        _ => panic!("there is no workload {workload:?}"),
    }
}
