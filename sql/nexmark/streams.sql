-- Nexmark's auction site, and what its queries share. Put q0.sql to q22.sql, or any of them, after this file:
--
--   cat sql/nexmark/streams.sql sql/nexmark/q5.sql > q5.sql && tidemill run q5.sql
--
-- The queries have the windows and columns of the suite for Flink, github.com/nexmark/nexmark. A result that is
-- revised comes as CHANGES, with a column _op. Averages are rounded down to whole cents.
--
-- `rate` and `limit` count the events of all three kinds, so they must be the same in each stream.

CREATE STREAM person (
  id BIGINT, name VARCHAR, email_address VARCHAR, credit_card VARCHAR, city VARCHAR, state VARCHAR,
  date_time TIMESTAMP(3), extra VARCHAR,
  WATERMARK FOR date_time AS date_time - INTERVAL '4 seconds'
) WITH (connector = 'generator', kind = 'nexmark_person', rate = 10000, limit = 1000000);

CREATE STREAM auction (
  id BIGINT, item_name VARCHAR, description VARCHAR, initial_bid BIGINT, reserve BIGINT,
  date_time TIMESTAMP(3), expires TIMESTAMP(3), seller BIGINT, category BIGINT, extra VARCHAR,
  WATERMARK FOR date_time AS date_time - INTERVAL '4 seconds'
) WITH (connector = 'generator', kind = 'nexmark_auction', rate = 10000, limit = 1000000);

CREATE STREAM bid (
  auction BIGINT, bidder BIGINT, price BIGINT, channel VARCHAR, url VARCHAR, date_time TIMESTAMP(3), extra VARCHAR,
  WATERMARK FOR date_time AS date_time - INTERVAL '4 seconds'
) WITH (connector = 'generator', kind = 'nexmark_bid', rate = 10000, limit = 1000000);

CREATE FUNCTION euros(dollars BIGINT) RETURNS DECIMAL(23, 3) RETURN dollars * CAST(0.908 AS DECIMAL(3, 3));

-- Each auction with the bids made while it was open. The join forgets both once the watermark has passed them.
CREATE VIEW valid_bid AS
SELECT a.*, b.auction, b.bidder, b.price, b.date_time AS bid_date_time, b.extra AS bid_extra
FROM RUNNING(ON_TIME(auction)) a
JOIN RUNNING(ON_TIME(bid)) b ON b.auction = a.id AND b.date_time BETWEEN a.date_time AND a.expires;

-- Each auction with its highest bid so far. Of equal bids, the earlier wins.
CREATE VIEW winning_bid AS
SELECT * EXCEPT (place)
FROM (SELECT *, row_number() OVER (PARTITION BY id ORDER BY price DESC, bid_date_time) AS place FROM valid_bid)
WHERE place = 1;

-- Bids with their day, and their price as low (1), middling (2) or high (3).
CREATE VIEW graded_bid AS
SELECT *, CAST(date_time AS DATE) AS day, CASE WHEN price < 10000 THEN 1 WHEN price < 1000000 THEN 2 ELSE 3 END AS grade
FROM bid;
