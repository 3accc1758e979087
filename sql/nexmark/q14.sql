-- The bids in a range of prices, each with its time of day and the number of c's in its padding.
CREATE FUNCTION count_char(text VARCHAR, letter VARCHAR) RETURNS BIGINT
RETURN length(text) - length(replace(text, letter, ''));

CREATE QUERY q14 AS
SELECT auction, bidder, euros(price) AS price,
  CASE
    WHEN date_part('hour', date_time) BETWEEN 8 AND 18 THEN 'dayTime'
    WHEN date_part('hour', date_time) IN (7, 19) THEN 'otherTime'
    ELSE 'nightTime'
  END AS bid_time_type,
  date_time, extra, count_char(extra, 'c') AS c_counts
FROM bid
WHERE euros(price) > 1000000 AND euros(price) < 50000000;
