//! Counts words with closures, on executors. It takes a server's `host:port`, and the address at which executors join.
//! With `executor` in front of both, it is one of those.

use tidemill::prelude::*;

fn main() -> Result<(), BoxError> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [role @ .., address, scheduler] = &arguments[..] else { return Err("give two addresses".into()) };
    let ssc = StreamingContext::new(seconds(1));
    ssc.socket_text_stream(address)
        .flat_map(|line: String| line.split(' ').map(|word| (word.to_owned(), 1)).collect::<Vec<_>>())
        .update_state_by_key(|new: Vec<i64>, total: Option<i64>| Some(new.iter().sum::<i64>() + total.unwrap_or(0)))
        .print();
    if role == ["executor"] {
        return Ok(ssc.run_executor(scheduler)?);
    }
    ssc.set("cluster-listen", scheduler).set("placement", "cluster").start()?;
    Ok(ssc.await_termination()?)
}
