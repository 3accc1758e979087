-- The streams and views of sql/nexmark/streams.sql in Flink SQL, over the files in a given folder.
-- The times end in Z, which only TIMESTAMP_LTZ accepts.

CREATE TABLE person (
  id BIGINT, name STRING, email_address STRING, credit_card STRING, city STRING, state STRING,
  date_time TIMESTAMP_LTZ(3), extra STRING
) WITH ('connector' = 'filesystem', 'path' = $person, 'format' = 'json', 'json.timestamp-format.standard' = 'ISO-8601');

CREATE TABLE auction (
  id BIGINT, item_name STRING, description STRING, initial_bid BIGINT, reserve BIGINT,
  date_time TIMESTAMP_LTZ(3), expires TIMESTAMP_LTZ(3), seller BIGINT, category BIGINT, extra STRING
) WITH ('connector' = 'filesystem', 'path' = $auction, 'format' = 'json', 'json.timestamp-format.standard' = 'ISO-8601');

CREATE TABLE bid (
  auction BIGINT, bidder BIGINT, price BIGINT, channel STRING, url STRING, date_time TIMESTAMP_LTZ(3), extra STRING
) WITH ('connector' = 'filesystem', 'path' = $bid, 'format' = 'json', 'json.timestamp-format.standard' = 'ISO-8601');

-- A watermark makes Flink parse every time, so only the queries that gain by one read these.
CREATE TABLE timed_person (WATERMARK FOR date_time AS date_time - INTERVAL '4' SECOND) LIKE person;
CREATE TABLE timed_auction (WATERMARK FOR date_time AS date_time - INTERVAL '4' SECOND) LIKE auction;
CREATE TABLE timed_bid (WATERMARK FOR date_time AS date_time - INTERVAL '4' SECOND) LIKE bid;

-- Flink forgets joined rows only between constant bounds. No auction lasts a second, so that bound drops no bid.
CREATE VIEW valid_bid AS
SELECT a.id, a.item_name, a.description, a.initial_bid, a.reserve, CAST(a.date_time AS TIMESTAMP(3)) AS date_time,
  a.expires, a.seller, a.category, a.extra,
  b.auction, b.bidder, b.price, CAST(b.date_time AS TIMESTAMP(3)) AS bid_date_time, b.extra AS bid_extra
FROM timed_auction a
JOIN timed_bid b ON b.auction = a.id AND b.date_time BETWEEN a.date_time AND a.date_time + INTERVAL '1' SECOND
WHERE CAST(b.date_time AS TIMESTAMP(3)) <= CAST(a.expires AS TIMESTAMP(3));

CREATE VIEW graded_bid AS
SELECT *, CAST(date_time AS DATE) AS bid_day,
  CASE WHEN price < 10000 THEN 1 WHEN price < 1000000 THEN 2 ELSE 3 END AS grade
FROM bid;
