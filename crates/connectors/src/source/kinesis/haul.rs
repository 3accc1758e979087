//! One read of a shard. Kinesis tells where its records are only by giving them, so on a cluster an
//! executor makes the read. It gives the leader an outline, and keeps the records for their batch.

use std::collections::VecDeque;

use futures::future::join_all;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tidemill_plan::{Error, Result};
use tidemill_store::network::block_on;

use super::{Kinesis, MOST_RECORDS, Reply, aggregate};
use crate::source::lanes::{Lane, Span, number_of};
use crate::source::messages::{Outline, Run, Spot};
use crate::source::{Scouts, from_json, to_json};

/// Past this, an executor forgets its oldest records, and fetches them again if they are asked for.
const KEPT_BYTES: usize = 256 << 20;

#[derive(Serialize, Deserialize)]
pub(super) struct Question {
    pub shard: String,
    pub iterator: Option<String>,
    /// Messages before this are not wanted.
    pub from: Option<Spot>,
    pub start_ms: Option<i64>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Haul {
    #[serde(skip)]
    pub runs: Vec<Run>,
    outlines: Vec<Outline>,
    /// The sequence number of its first record, if it has any, and when the last one arrived.
    pub first: Option<String>,
    pub arrived_ms: Option<i64>,
    /// `None` once the shard has ended.
    pub iterator: Option<String>,
    pub is_behind: bool,
    pub is_fresh: bool,
}

/// The records that an executor has outlined, oldest first, each with its shard.
#[derive(Default)]
pub(super) struct Scouted(Mutex<VecDeque<(String, Run)>>);

impl Scouted {
    fn keep(&self, shard: &str, runs: Vec<Run>) {
        let (mut kept, first) = (self.0.lock(), runs.first().map(Run::first));
        kept.retain(|(other, run)| other != shard || first.as_ref().is_none_or(|first| run.end() <= *first));
        kept.extend(runs.into_iter().map(|run| (shard.to_owned(), run)));
        let mut bytes: usize = kept.iter().map(|(_, run)| run.bytes()).sum();
        while let Some((_, run)) = kept.pop_front_if(|_| bytes > KEPT_BYTES) {
            bytes -= run.bytes();
        }
    }

    /// The span's messages, if all are here. They and those before them are forgotten.
    pub fn take(&self, shard: &str, span: &Span) -> Option<Vec<Run>> {
        let mut kept = self.0.lock();
        let (passed, left) = kept.drain(..).partition(|(other, run)| other == shard && run.end() <= span.end);
        *kept = left;
        let runs: Vec<Run> = passed.into_iter().map(|(_, run)| run).filter(|run| run.first() >= span.first).collect();
        (runs.iter().map(|run| run.items.len()).sum::<usize>() == span.count).then_some(runs)
    }
}

impl Kinesis {
    /// `None` if it is throttled.
    async fn haul(&self, Question { shard, iterator, from, start_ms }: &Question) -> Result<Option<Haul>> {
        let Reply::Page(page) = self.page(shard, iterator.clone(), (from.as_ref(), *start_ms), MOST_RECORDS).await?
        else {
            return Ok(None);
        };
        let mut lane = Lane::default();
        for record in &page.records {
            aggregate::copy(record, |spot| from.as_ref().is_none_or(|from| spot >= from), &mut lane.open);
            lane.added();
        }
        lane.seal();
        Ok(Some(Haul {
            runs: lane.runs.into(),
            outlines: Vec::new(),
            first: page.records.first().map(|first| first.sequence_number.clone()),
            arrived_ms: page.records.last().and_then(|last| last.approximate_arrival_timestamp?.to_millis().ok()),
            iterator: page.iterator,
            is_behind: page.is_behind,
            is_fresh: page.is_fresh,
        }))
    }

    pub(super) fn answer(&self, question: &Value) -> Result<Value> {
        let question: Question = from_json(question)?;
        let Some(mut haul) = block_on(self.haul(&question))? else { return Ok(Value::Null) };
        let mut runs = std::mem::take(&mut haul.runs);
        // A batch cannot end within an outline, and under a rate it must end after any message.
        if ["max_rate", "max_partition_rate"].into_iter().any(|name| self.options.text(name).is_some()) {
            let singly = |run: Run| run.items.clone().map(move |at| Run { items: at..at + 1, ..run.clone() });
            runs = runs.into_iter().flat_map(singly).collect();
        }
        haul.outlines = runs.iter().map(Run::outline).collect();
        self.scouted.keep(&question.shard, runs);
        to_json(&haul)
    }

    /// A haul for each question, from the scouts if they can.
    pub(super) fn hauls(
        &self,
        questions: &[Question],
        scouts: Option<&dyn Scouts>,
    ) -> Result<Vec<Result<Option<Haul>>>> {
        let asked = |question: &Question| Ok((number_of(&question.shard), to_json(question)?));
        let answers =
            scouts.map(|scouts| Ok::<_, Error>(scouts.ask(questions.iter().map(asked).collect::<Result<_>>()?)));
        let Some(answers) = answers.transpose()?.flatten() else {
            return block_on(async { Ok(join_all(questions.iter().map(|question| self.haul(question))).await) });
        };
        let outlined = |mut haul: Haul| Haul { runs: haul.outlines.drain(..).map(Run::from).collect(), ..haul };
        Ok(answers.iter().map(|answer| Ok(from_json::<Option<Haul>>(answer)?.map(outlined))).collect())
    }
}
