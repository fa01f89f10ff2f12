//! Counts to 6 on two threads, in the way that its argument names, and prints the count.

fn main() {
    let is_racy = std::env::args().nth(1).is_some_and(|it| it == "load_and_store");
    let increment = if is_racy { instrumented::load_and_store } else { instrumented::fetch_add };
    println!("{}", instrumented::count(increment, 3));
}
