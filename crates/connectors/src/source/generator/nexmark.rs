//! The Nexmark auction site: of every 50 events, 1 is a person, 3 are auctions and 46 are bids.
//!
//! A value depends only on the seed, the event's number and the column, so streams of the three
//! kinds agree without knowing of each other. The proportions, ranges and skew are the suite's defaults.

use std::fmt::Write;
use std::ops::Range;
use std::sync::{Arc, LazyLock};

use arrow::array::{ArrayRef, Int64Array, StringViewBuilder, TimestampMillisecondArray};
use xxhash_rust::xxh3::xxh3_64_with_seed;

const EPOCH: u64 = 50;
const AUCTIONS: u64 = 3;
const FIRST_ID: u64 = 1000;
const ACTIVE_PEOPLE: u64 = 1000;
const OPEN_AUCTIONS: u64 = 100;
/// An event may name a person or auction that comes up to this many later.
const LEAD: u64 = 10;
/// One of every so many people and auctions is the hot one of its time.
const HOT_EVERY: u64 = 100;
const HOT_CHANNELS: [&str; 4] = ["Google", "Facebook", "Baidu", "Apple"];
const CHANNELS: u64 = 10_000;
const STATES: [&str; 6] = ["AZ", "CA", "ID", "OR", "WA", "WY"];
const CITIES: [&str; 10] =
    ["Phoenix", "Los Angeles", "San Francisco", "Boise", "Portland", "Bend", "Redmond", "Seattle", "Kent", "Cheyenne"];

/// Text is cut from this.
static LETTERS: LazyLock<String> =
    LazyLock::new(|| (0..1 << 16).map(|at| char::from(b'a' + (mix(at) % 26) as u8)).collect());

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Entity {
    Person,
    Auction,
    Bid,
}

impl Entity {
    pub fn columns(self) -> &'static [&'static str] {
        match self {
            Self::Person => &["id", "name", "email_address", "credit_card", "city", "state", "date_time", "extra"],
            Self::Auction => &[
                "id",
                "item_name",
                "description",
                "initial_bid",
                "reserve",
                "date_time",
                "expires",
                "seller",
                "category",
                "extra",
            ],
            Self::Bid => &["auction", "bidder", "price", "channel", "url", "date_time", "extra"],
        }
    }

    /// Its places among the events of an epoch.
    fn places(self) -> Range<u64> {
        match self {
            Self::Person => 0..1,
            Self::Auction => 1..1 + AUCTIONS,
            Self::Bid => 1 + AUCTIONS..EPOCH,
        }
    }

    pub fn among(self, events: Range<u64>) -> impl Iterator<Item = u64> + Clone {
        events.filter(move |event| self.places().contains(&(event % EPOCH)))
    }

    /// How many of this kind come before `event`.
    fn before(self, event: u64) -> u64 {
        let Range { start, end } = self.places();
        event / EPOCH * (end - start) + (event % EPOCH).clamp(start, end) - start
    }

    /// The most events from `first` on that have `rows` of this kind.
    pub fn events_with(self, first: u64, rows: u64) -> u64 {
        let Range { start, end } = self.places();
        let excluded = self.before(first).saturating_add(rows);
        (excluded / (end - start)).saturating_mul(EPOCH).saturating_add(start + excluded % (end - start)) - first
    }
}

fn mix(word: u64) -> u64 {
    let product = u128::from(word ^ 0x8bb8_4b93_962e_acc9) * 0x4b33_a62e_d433_d4a3;
    let product = u128::from((product >> 64) as u64 ^ product as u64) * 0x9e37_79b9_7f4a_7c15;
    (product >> 64) as u64 ^ product as u64
}

/// The random numbers of one column of one event.
struct Dice(u64);

impl Dice {
    fn below(&mut self, count: u64) -> u64 {
        self.0 = mix(self.0);
        ((u128::from(self.0) * u128::from(count)) >> 64) as u64
    }

    fn pick(&mut self, words: &[&'static str]) -> &'static str {
        words[self.below(words.len() as u64) as usize]
    }

    fn letters(&mut self, lengths: Range<u64>) -> &'static str {
        let length = lengths.start + self.below(lengths.end - lengths.start);
        &LETTERS[self.below(LETTERS.len() as u64 - length) as usize..][..length as usize]
    }

    /// In cents, from a dollar to a million, with each decade as likely.
    fn price(&mut self) -> u64 {
        (10f64.powf(self.below(6 << 32) as f64 / (1u64 << 32) as f64) * 100.0).round() as u64
    }

    /// Three times in four, the hot one, which is `hot` places after a round number.
    fn person(&mut self, event: u64, hot: u64) -> u64 {
        let latest = event / EPOCH;
        let active = (event / EPOCH + 1).min(ACTIVE_PEOPLE);
        FIRST_ID
            + if self.below(4) > 0 {
                latest / HOT_EVERY * HOT_EVERY + hot
            } else {
                latest + 1 - active + self.below(active + LEAD)
            }
    }

    /// Half the time, the hot one.
    fn auction(&mut self, event: u64) -> u64 {
        let latest = Entity::Auction.before(event) - 1;
        let oldest = latest.saturating_sub(OPEN_AUCTIONS);
        FIRST_ID
            + if self.below(2) > 0 {
                latest / HOT_EVERY * HOT_EVERY
            } else {
                oldest + self.below(latest - oldest + 1 + LEAD)
            }
    }

    /// Half the time, one of the hot ones, which come first.
    fn channel(&mut self) -> u64 {
        let hot = HOT_CHANNELS.len() as u64;
        if self.below(2) > 0 { self.below(hot) } else { hot + self.below(CHANNELS) }
    }
}

/// A channel's name and address. Nine in ten of the others' addresses have the channel's number.
static SITES: LazyLock<Vec<[String; 2]>> = LazyLock::new(|| {
    let site = |channel: u64| {
        let mut dice = Dice(channel);
        let number = channel.checked_sub(HOT_CHANNELS.len() as u64);
        let folders = [(); 3].map(|()| dice.letters(3..6)).join("/");
        let id = match number {
            Some(number) if dice.below(10) > 0 => format!("&channel_id={number}"),
            _ => String::new(),
        };
        let name =
            number.map_or_else(|| HOT_CHANNELS[channel as usize].to_owned(), |number| format!("channel-{number}"));
        [name, format!("https://www.nexmark.com/{folders}/item.htm?query=1{id}")]
    };
    (0..HOT_CHANNELS.len() as u64 + CHANNELS).map(site).collect()
});

pub(super) struct Events {
    pub seed: u64,
    /// Events a second, of all kinds.
    pub rate: u64,
    /// The time of the first event.
    pub start_ms: i64,
}

impl Events {
    fn time_ms(&self, event: u64) -> i64 {
        self.start_ms.saturating_add((u128::from(event) * 1000 / u128::from(self.rate)) as i64)
    }

    /// Names match with or without underscores and in any case, as the suite spells them in several ways.
    pub fn column(&self, entity: Entity, name: &str, events: Range<u64>) -> Option<ArrayRef> {
        let bare = |name: &str| name.replace('_', "").to_ascii_lowercase();
        let name = *entity.columns().iter().find(|known| bare(known) == bare(name))?;
        let dice = |column: &str| {
            let salt = xxh3_64_with_seed(column.as_bytes(), self.seed);
            move |event: u64| Dice(mix(event) ^ salt)
        };
        let own = dice(name);
        let first_bid = dice("initial_bid");
        let channel = dice("channel");
        let events = entity.among(events);
        let numbers = |value: &dyn Fn(u64) -> u64| {
            Arc::new(Int64Array::from_iter_values(events.clone().map(|event| value(event) as i64))) as ArrayRef
        };
        let times = |value: &dyn Fn(u64) -> i64| {
            Arc::new(TimestampMillisecondArray::from_iter_values(events.clone().map(value))) as ArrayRef
        };
        let texts = |write: &dyn Fn(u64, Dice, &mut String) -> std::fmt::Result| {
            let mut column = StringViewBuilder::new();
            let mut text = String::new();
            for event in events.clone() {
                text.clear();
                write(event, own(event), &mut text).ok()?;
                column.append_value(&text);
            }
            Some(Arc::new(column.finish()) as ArrayRef)
        };
        let letters = |lengths: Range<u64>| texts(&|_, mut dice, text| text.write_str(dice.letters(lengths.clone())));
        let site =
            |part: usize| texts(&|event, _, text| text.write_str(&SITES[channel(event).channel() as usize][part]));
        // An auction lasts about as long as it takes for a hundred more to open.
        let lifetime =
            |event: u64| (self.time_ms(event + OPEN_AUCTIONS * EPOCH / AUCTIONS) - self.time_ms(event)) as u64;
        Some(match (name, entity) {
            ("id", _) => numbers(&|event| FIRST_ID + entity.before(event)),
            ("seller", _) => numbers(&|event| own(event).person(event, 0)),
            ("bidder", _) => numbers(&|event| own(event).person(event, 1)),
            ("auction", _) => numbers(&|event| own(event).auction(event)),
            ("category", _) => numbers(&|event| 10 + own(event).below(5)),
            ("price" | "initial_bid", _) => numbers(&|event| own(event).price()),
            ("reserve", _) => numbers(&|event| first_bid(event).price() + own(event).price()),
            ("date_time", _) => times(&|event| self.time_ms(event)),
            ("expires", _) => times(&|event| self.time_ms(event) + 1 + own(event).below(2 * lifetime(event)) as i64),
            ("name", _) => texts(&|_, mut dice, text| write!(text, "{} {}", dice.letters(4..8), dice.letters(5..9)))?,
            ("email_address", _) => {
                texts(&|_, mut dice, text| write!(text, "{}@{}.example", dice.letters(3..8), dice.letters(3..6)))?
            }
            ("credit_card", _) => texts(&|_, mut dice, text| {
                let [a, b, c, d] = [(); 4].map(|()| dice.below(10_000));
                write!(text, "{a:04} {b:04} {c:04} {d:04}")
            })?,
            ("city", _) => texts(&|_, mut dice, text| text.write_str(dice.pick(&CITIES)))?,
            ("state", _) => texts(&|_, mut dice, text| text.write_str(dice.pick(&STATES)))?,
            ("item_name", _) => letters(3..21)?,
            ("description", _) => letters(3..101)?,
            ("channel", _) => site(0)?,
            ("url", _) => site(1)?,
            // Padding brings a person to about 200 bytes, an auction to 500, and a bid's numbers to 100.
            (_, Entity::Person) => letters(105..160)?,
            (_, Entity::Auction) => letters(310..466)?,
            (_, Entity::Bid) => letters(54..83)?,
        })
    }
}
