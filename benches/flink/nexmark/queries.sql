-- The queries of sql/nexmark/ in Flink SQL. Each runs after tables.sql, and reaches from its name to the next.
-- There is no q6, because Flink cannot run a bounded OVER window on rows that are revised.

-- q0
SELECT auction, bidder, price, date_time, extra FROM bid;

-- q1
SELECT auction, bidder, price * 0.908 AS price, date_time, extra FROM bid;

-- q2
SELECT auction, price FROM bid WHERE auction % 123 = 0;

-- q3
SELECT p.name, p.city, p.state, a.id
FROM person p JOIN auction a ON a.seller = p.id
WHERE p.state IN ('CA', 'ID', 'OR') AND a.category = 10;

-- q4
SELECT category AS id, avg(price) AS final_price
FROM (SELECT category, max(price) AS price FROM valid_bid GROUP BY id, category)
GROUP BY category;

-- q5
WITH counts AS (
  SELECT window_start, window_end, auction, count(*) AS num
  FROM TABLE(HOP(TABLE timed_bid, DESCRIPTOR(date_time), INTERVAL '2' SECOND, INTERVAL '10' SECOND))
  GROUP BY window_start, window_end, auction)
SELECT c.auction, c.num
FROM counts c
JOIN (SELECT window_start, window_end, max(num) AS num FROM counts GROUP BY window_start, window_end) most
  ON most.window_start = c.window_start AND most.window_end = c.window_end AND most.num = c.num;

-- q7
WITH closed AS (SELECT * FROM TABLE(TUMBLE(TABLE timed_bid, DESCRIPTOR(date_time), INTERVAL '10' SECOND)))
SELECT b.auction, b.bidder, b.price, b.date_time, b.extra
FROM closed b
JOIN (SELECT window_start, window_end, max(price) AS price FROM closed GROUP BY window_start, window_end) highest
  ON highest.window_start = b.window_start AND highest.window_end = b.window_end AND highest.price = b.price;

-- q8
WITH people AS (
  SELECT window_start, window_end, id, name
  FROM TABLE(TUMBLE(TABLE timed_person, DESCRIPTOR(date_time), INTERVAL '10' SECOND))
  GROUP BY window_start, window_end, id, name),
sellers AS (
  SELECT window_start, window_end, seller
  FROM TABLE(TUMBLE(TABLE timed_auction, DESCRIPTOR(date_time), INTERVAL '10' SECOND))
  GROUP BY window_start, window_end, seller)
SELECT p.id, p.name, p.window_start AS stime
FROM people p JOIN sellers s ON s.seller = p.id AND s.window_start = p.window_start AND s.window_end = p.window_end;

-- q9
SELECT id, item_name, description, initial_bid, reserve, date_time, expires, seller, category, extra,
  auction, bidder, price, bid_date_time, bid_extra
FROM (SELECT *, row_number() OVER (PARTITION BY id ORDER BY price DESC, bid_date_time) AS place FROM valid_bid)
WHERE place = 1;

-- q10
CREATE TABLE by_minute (
  auction BIGINT, bidder BIGINT, price BIGINT, date_time TIMESTAMP_LTZ(3), extra STRING, dt STRING, hm STRING
) PARTITIONED BY (dt, hm)
WITH ('connector' = 'filesystem', 'path' = $out, 'format' = 'csv', 'sink.rolling-policy.rollover-interval' = '1 min');

INSERT INTO by_minute
SELECT auction, bidder, price, date_time, extra, DATE_FORMAT(date_time, 'yyyy-MM-dd'), DATE_FORMAT(date_time, 'HH:mm')
FROM bid;

-- q11
SELECT bidder, count(*) AS bid_count, window_start AS starttime, window_end AS endtime
FROM TABLE(SESSION(TABLE timed_bid PARTITION BY bidder, DESCRIPTOR(date_time), INTERVAL '10' SECOND))
GROUP BY bidder, window_start, window_end;

-- q12
WITH arrivals AS (SELECT bidder, PROCTIME() AS arrived FROM bid)
SELECT bidder, count(*) AS bid_count, window_start AS starttime, window_end AS endtime
FROM TABLE(TUMBLE(TABLE arrivals, DESCRIPTOR(arrived), INTERVAL '10' SECOND))
GROUP BY bidder, window_start, window_end;

-- q13
CREATE TEMPORARY FUNCTION side_input AS 'SideInput';

SELECT auction, bidder, price, date_time, side_input(auction % 10000) AS side_value FROM bid;

-- q14
SELECT auction, bidder, price * 0.908 AS price,
  CASE
    WHEN HOUR(date_time) BETWEEN 8 AND 18 THEN 'dayTime'
    WHEN HOUR(date_time) IN (7, 19) THEN 'otherTime'
    ELSE 'nightTime'
  END AS bid_time_type,
  date_time, extra, CHAR_LENGTH(extra) - CHAR_LENGTH(REPLACE(extra, 'c', '')) AS c_counts
FROM bid
WHERE price * 0.908 > 1000000 AND price * 0.908 < 50000000;

-- q15
SELECT CAST(bid_day AS STRING) AS bid_day,
  count(*) AS total_bids,
  count(*) FILTER (WHERE grade = 1) AS rank1_bids,
  count(*) FILTER (WHERE grade = 2) AS rank2_bids,
  count(*) FILTER (WHERE grade = 3) AS rank3_bids,
  count(DISTINCT bidder) AS total_bidders,
  count(DISTINCT bidder) FILTER (WHERE grade = 1) AS rank1_bidders,
  count(DISTINCT bidder) FILTER (WHERE grade = 2) AS rank2_bidders,
  count(DISTINCT bidder) FILTER (WHERE grade = 3) AS rank3_bidders,
  count(DISTINCT auction) AS total_auctions,
  count(DISTINCT auction) FILTER (WHERE grade = 1) AS rank1_auctions,
  count(DISTINCT auction) FILTER (WHERE grade = 2) AS rank2_auctions,
  count(DISTINCT auction) FILTER (WHERE grade = 3) AS rank3_auctions
FROM graded_bid b
GROUP BY b.bid_day;

-- q16
SELECT channel, CAST(bid_day AS STRING) AS bid_day, DATE_FORMAT(max(date_time), 'HH:mm') AS last_minute,
  count(*) AS total_bids,
  count(*) FILTER (WHERE grade = 1) AS rank1_bids,
  count(*) FILTER (WHERE grade = 2) AS rank2_bids,
  count(*) FILTER (WHERE grade = 3) AS rank3_bids,
  count(DISTINCT bidder) AS total_bidders,
  count(DISTINCT bidder) FILTER (WHERE grade = 1) AS rank1_bidders,
  count(DISTINCT bidder) FILTER (WHERE grade = 2) AS rank2_bidders,
  count(DISTINCT bidder) FILTER (WHERE grade = 3) AS rank3_bidders,
  count(DISTINCT auction) AS total_auctions,
  count(DISTINCT auction) FILTER (WHERE grade = 1) AS rank1_auctions,
  count(DISTINCT auction) FILTER (WHERE grade = 2) AS rank2_auctions,
  count(DISTINCT auction) FILTER (WHERE grade = 3) AS rank3_auctions
FROM graded_bid b
GROUP BY channel, b.bid_day;

-- q17
SELECT auction, CAST(bid_day AS STRING) AS bid_day,
  count(*) AS total_bids,
  count(*) FILTER (WHERE grade = 1) AS rank1_bids,
  count(*) FILTER (WHERE grade = 2) AS rank2_bids,
  count(*) FILTER (WHERE grade = 3) AS rank3_bids,
  min(price) AS min_price, max(price) AS max_price, avg(price) AS avg_price, sum(price) AS sum_price
FROM graded_bid b
GROUP BY auction, b.bid_day;

-- q18
SELECT auction, bidder, price, channel, url, date_time, extra
FROM (SELECT *, row_number() OVER (PARTITION BY auction, bidder ORDER BY date_time DESC) AS place FROM timed_bid)
WHERE place = 1;

-- q19
SELECT *
FROM (SELECT *, row_number() OVER (PARTITION BY auction ORDER BY price DESC, date_time) AS rank_number FROM bid)
WHERE rank_number <= 10;

-- q20
SELECT b.auction, b.bidder, b.price, b.channel, b.url, b.date_time AS bid_date_time, b.extra AS bid_extra,
  a.item_name, a.description, a.initial_bid, a.reserve, a.date_time AS auction_date_time, a.expires, a.seller,
  a.category, a.extra AS auction_extra
FROM bid b JOIN auction a ON a.id = b.auction
WHERE a.category = 10;

-- q21
-- Flink would work out a filtered `channel_id` twice, so the filter is a plain search that keeps the same bids.
SELECT auction, bidder, price, channel,
  CASE lower(channel)
    WHEN 'apple' THEN '0' WHEN 'google' THEN '1' WHEN 'facebook' THEN '2' WHEN 'baidu' THEN '3'
    ELSE REGEXP_EXTRACT(url, '(?:^|&)channel_id=([^&]*)', 1)
  END AS channel_id
FROM bid
WHERE POSITION('&channel_id=' IN url) > 0 OR lower(channel) IN ('apple', 'google', 'facebook', 'baidu');

-- q22
SELECT auction, bidder, price, channel,
  SPLIT_INDEX(url, '/', 3) AS dir1, SPLIT_INDEX(url, '/', 4) AS dir2, SPLIT_INDEX(url, '/', 5) AS dir3
FROM bid;
