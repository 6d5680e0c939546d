//! Drives one scenario through one contender.

use std::sync::Arc;

use crate::contender::Contender;
use crate::report::{Figures, Report};
use crate::scenario::Scenario;
use crate::timeline::in_virtual_time;
use crate::world::World;

/// One run. Arrivals and request sizes depend only on the scenario and the seed.
pub fn run(scenario: &Scenario, contender: &Contender, seed: u64) -> Report {
    in_virtual_time(async {
        let world = Arc::new(World::new(scenario.clone()));
        let clients: Vec<_> = (0..scenario.clients as u64)
            .map(|client| (contender.connect)(world.clone(), seed << 32 | client))
            .collect();
        for request in scenario.requests(seed) {
            world.timeline.run_until(request.arrived_at).await;
            let reply = clients[request.client].clone().send(request);
            let world = world.clone();
            tokio::spawn(async move {
                let reply = reply.await;
                let now = world.timeline.now();
                world
                    .report
                    .lock()
                    .unwrap()
                    .count_reply(request, now, reply);
            });
        }
        world
            .timeline
            .run_until(scenario.duration + 2.0 * scenario.timeout)
            .await;
        std::mem::take(&mut *world.report.lock().unwrap())
    })
}

/// The mean figures of a run with each of `seeds`, and the report of the first.
pub fn average(scenario: &Scenario, contender: &Contender, seeds: &[u64]) -> (Figures, Report) {
    let mut reports: Vec<_> = seeds
        .iter()
        .map(|&seed| run(scenario, contender, seed))
        .collect();
    let figures: Vec<_> = reports.iter().map(Report::figures).collect();
    (Figures::mean(&figures), reports.swap_remove(0))
}
