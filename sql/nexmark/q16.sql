-- The counts of q15 for each channel and day, with the minute of the latest bid.
CREATE QUERY q16 AS
SELECT * FROM CHANGES((
  SELECT channel, CAST(day AS VARCHAR) AS day, to_char(max(date_time), '%H:%M') AS minute,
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
  FROM RUNNING(graded_bid) b
  GROUP BY channel, b.day));
