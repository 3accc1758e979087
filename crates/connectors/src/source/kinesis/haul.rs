//! One read of a shard. Kinesis tells where its records are only by giving them, so on a cluster an
//! executor makes the read. It gives the leader an outline, and keeps the records for their batch.

use futures::future::join_all;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tidemill_common::{Error, Result};
use tidemill_storage::network::block_on;

use super::{Kinesis, MOST_RECORDS, Reply, aggregate};
use crate::source::lanes::{Lane, Scouted, number_of};
use crate::source::messages::{Outline, Run, Spot};
use crate::source::{Scouts, from_json, to_json};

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
    pub behind_ms: u64,
    pub is_fresh: bool,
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
            behind_ms: page.behind_ms,
            is_fresh: page.is_fresh,
        }))
    }

    fn haul_all(&self, questions: &[Question]) -> Result<Vec<Result<Option<Haul>>>> {
        block_on(async { Ok::<_, Error>(join_all(questions.iter().map(|question| self.haul(question))).await) })
    }

    pub(super) fn answer(&self, questions: &[Value], kept: &Scouted) -> Result<Vec<Value>> {
        let questions: Vec<Question> = questions.iter().map(from_json).collect::<Result<_>>()?;
        let answer = |(haul, question): (Result<Option<Haul>>, &Question)| {
            let outlined =
                |mut haul: Haul| Haul { outlines: kept.keep(&question.shard, haul.runs.drain(..).collect()), ..haul };
            to_json(&haul?.map(outlined))
        };
        self.haul_all(&questions)?.into_iter().zip(&questions).map(answer).collect()
    }

    /// A haul for each question, from the scouts if they can.
    pub(super) fn hauls(
        &self,
        questions: &[Question],
        scouts: Option<&dyn Scouts>,
    ) -> Result<Vec<Result<Option<Haul>>>> {
        let asked = |question: &Question| Some((number_of(&question.shard), to_json(question).ok()?));
        let Some(answers) = scouts.and_then(|scouts| scouts.ask(questions.iter().map(asked).collect::<Option<_>>()?))
        else {
            return self.haul_all(questions);
        };
        let outlined = |mut haul: Haul| Haul { runs: haul.outlines.drain(..).map(Run::from).collect(), ..haul };
        Ok(answers.iter().map(|answer| Ok(from_json::<Option<Haul>>(answer)?.map(outlined))).collect())
    }
}
