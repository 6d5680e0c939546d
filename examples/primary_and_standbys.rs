//! The README's second example. It needs a PostgreSQL cluster that has a table `visits`.

use banditpool::driver::postgres::PostgresDriver;

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let url = "postgresql://app@db1,db2,db3/shop?load_balance_hosts=random";
    let writes = PostgresDriver::new(&format!("{url}&target_session_attrs=read-write"))?;
    let writes = writes.into_builder("writes").wait_for_hosts(true).build()?;
    let reads = PostgresDriver::new(&format!("{url}&target_session_attrs=prefer-standby"))?;
    let reads = reads.into_builder("reads").build()?;

    for _ in 0..200 {
        let conn = writes.get_conn().await?; // the primary, whichever host that is now
        conn.batch_execute("INSERT INTO visits DEFAULT VALUES")
            .await?;
        drop(conn); // it goes back, and the pool learns how the statement went

        let conn = reads.get_conn().await?; // mostly the standby that has been answering best
        let row = conn.query_one("SELECT count(*) FROM visits", &[]).await?;
        println!("{} has {} visits", conn.address(), row.get::<_, i64>(0));
    }
    Ok(())
}
