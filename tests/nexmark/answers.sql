-- What each Nexmark query must have said in the end, as plain SQL over all the events.
-- These avoid the queries' own means where they can: no views or functions of theirs, and other operators.

CREATE VIEW people AS SELECT *, CAST(date_time AS BIGINT) AS ms FROM RUNNING(person);
CREATE VIEW auctions AS SELECT *, CAST(date_time AS BIGINT) AS ms FROM RUNNING(auction);
CREATE VIEW bids AS SELECT *, CAST(date_time AS BIGINT) AS ms FROM RUNNING(bid);

-- The test's rate gives each event its own millisecond, so `ms` names a bid.
CREATE VIEW sales AS
SELECT a.id, a.seller, a.category, max(b.price) AS price, first_value(b.ms ORDER BY b.price DESC, b.ms) AS ms
FROM auctions a, bids b
WHERE a.id = b.auction AND a.date_time <= b.date_time AND b.date_time <= a.expires
GROUP BY a.id, a.seller, a.category;

CREATE VIEW tiers AS
SELECT *, substr(CAST(date_time AS VARCHAR), 1, 10) AS dt, substr(CAST(date_time AS VARCHAR), 12, 5) AS hm,
  CASE WHEN price <= 9999 THEN 1 END AS low,
  CASE WHEN price BETWEEN 10000 AND 999999 THEN 1 END AS mid,
  CASE WHEN price > 999999 THEN 1 END AS high
FROM bids;

CREATE VIEW answer0 AS SELECT auction, bidder, price, date_time, extra FROM bids;

CREATE VIEW answer1 AS
SELECT auction, bidder, CAST(CAST(price * 908 AS DECIMAL(20, 0)) / 1000 AS DECIMAL(23, 3)) AS price, date_time, extra
FROM bids;

CREATE VIEW answer2 AS SELECT auction, price FROM bids WHERE auction / 123 * 123 = auction;

CREATE VIEW answer3 AS
SELECT name, city, state, a.id FROM auctions a, people p
WHERE seller = p.id AND category = 10 AND (state = 'OR' OR state = 'ID' OR state = 'CA');

CREATE VIEW answer4 AS SELECT category, sum(price) / count(*) FROM sales GROUP BY category;

CREATE VIEW answer5 AS
SELECT auction, n FROM (
  SELECT auction, n, rank() OVER (PARTITION BY hop ORDER BY n DESC) AS place FROM (
    SELECT ms / 2000 - back AS hop, auction, count(*) AS n
    FROM bids, (VALUES (0), (1), (2), (3), (4)) steps (back) GROUP BY 1, 2))
WHERE place = 1;

CREATE VIEW answer6 AS
WITH numbered AS (SELECT *, CAST(row_number() OVER (PARTITION BY seller ORDER BY ms) AS BIGINT) AS n FROM sales)
SELECT x.seller, sum(y.price) / count(*)
FROM numbered x JOIN numbered y ON x.seller = y.seller AND x.n - y.n BETWEEN 0 AND 10
GROUP BY x.seller, x.id;

CREATE VIEW answer7 AS
SELECT auction, bidder, price, date_time, extra
FROM (SELECT *, rank() OVER (PARTITION BY ms / 10000 ORDER BY price DESC) AS place FROM bids)
WHERE place = 1;

CREATE VIEW answer8 AS
SELECT DISTINCT p.id, p.name, to_timestamp_millis(p.ms / 10000 * 10000)
FROM people p JOIN auctions a ON a.seller = p.id AND a.ms / 10000 = p.ms / 10000;

CREATE VIEW answer9 AS
SELECT a.id, item_name, description, initial_bid, reserve, a.date_time, expires, a.seller, a.category, a.extra,
  b.auction, b.bidder, b.price, b.date_time AS bid_time, b.extra AS bid_extra
FROM sales s JOIN auctions a ON a.id = s.id JOIN bids b ON b.ms = s.ms;

CREATE VIEW answer10 AS SELECT auction, bidder, price, date_time, extra, dt, hm FROM tiers;

CREATE VIEW answer11 AS
SELECT bidder, count(*), min(date_time), to_timestamp_millis(max(ms) + 10000) FROM (
  SELECT *, sum(is_first) OVER (PARTITION BY bidder ORDER BY ms) AS visit FROM (
    SELECT *, CASE WHEN ms - lag(ms) OVER (PARTITION BY bidder ORDER BY ms) < 10000 THEN 0 ELSE 1 END AS is_first
    FROM bids))
GROUP BY bidder, visit;

-- On the manual clock, an event is in the first batch after its own time.
CREATE VIEW answer12 AS
SELECT bidder, count(*), to_timestamp_millis(opened) AS starttime, to_timestamp_millis(opened + 10000) AS endtime
FROM (SELECT bidder, ms / 10000 * 10000 AS opened FROM bids) GROUP BY bidder, opened;

CREATE VIEW answer13 AS SELECT auction, bidder, price, date_time, CAST(auction % 10000 AS VARCHAR) AS value FROM bids;

CREATE VIEW answer14 AS
SELECT auction, bidder, price,
  CASE WHEN hour <= 6 OR hour >= 20 THEN 'nightTime' WHEN hour >= 8 AND hour <= 18 THEN 'dayTime' ELSE 'otherTime' END,
  date_time, extra, length(regexp_replace(extra, '[^c]', '', 'g'))
FROM (SELECT *, CAST(substr(CAST(date_time AS VARCHAR), 12, 2) AS BIGINT) AS hour FROM answer1)
WHERE price > 1000000 AND price < 50000000;

CREATE VIEW answer15 AS
SELECT dt, count(*), count(low), count(mid), count(high),
  count(DISTINCT bidder), count(DISTINCT bidder * low), count(DISTINCT bidder * mid), count(DISTINCT bidder * high),
  count(DISTINCT auction), count(DISTINCT auction * low), count(DISTINCT auction * mid), count(DISTINCT auction * high)
FROM tiers GROUP BY dt;

CREATE VIEW answer16 AS
SELECT channel, dt, max(hm), count(*), count(low), count(mid), count(high),
  count(DISTINCT bidder), count(DISTINCT bidder * low), count(DISTINCT bidder * mid), count(DISTINCT bidder * high),
  count(DISTINCT auction), count(DISTINCT auction * low), count(DISTINCT auction * mid), count(DISTINCT auction * high)
FROM tiers GROUP BY channel, dt;

CREATE VIEW answer17 AS
SELECT auction, dt, count(*), count(low), count(mid), count(high),
  min(price), max(price), sum(price) / count(*), sum(price)
FROM tiers GROUP BY auction, dt;

CREATE VIEW answer18 AS
SELECT auction, bidder, price, channel, url, date_time, extra FROM bids
WHERE ms IN (SELECT max(ms) FROM bids GROUP BY auction, bidder);

CREATE VIEW answer19 AS
SELECT auction, bidder, price, channel, url, date_time, extra, place FROM (
  SELECT *, count(*) OVER (PARTITION BY auction ORDER BY price DESC, ms) AS place FROM bids)
WHERE place <= 10;

CREATE VIEW answer20 AS
SELECT auction, bidder, price, channel, url, b.date_time AS bid_time, b.extra AS bid_extra,
  item_name, description, initial_bid, reserve, a.date_time, expires, seller, category, a.extra
FROM bids b, auctions a WHERE auction = id AND category = 10;

CREATE VIEW answer21 AS
SELECT auction, bidder, price, channel, number FROM bids
JOIN (VALUES ('Apple', '0'), ('Google', '1'), ('Facebook', '2'), ('Baidu', '3')) big (name, number) ON name = channel
UNION ALL
SELECT auction, bidder, price, channel, split_part(url, '&channel_id=', 2) FROM bids WHERE url LIKE '%&channel_id=%';

CREATE VIEW answer22 AS
SELECT auction, bidder, price, channel, parts[4] AS dir1, parts[5] AS dir2, parts[6] AS dir3
FROM (SELECT *, string_to_array(url, '/') AS parts FROM bids);
