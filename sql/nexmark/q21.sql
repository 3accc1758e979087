-- The bids whose channel has a number: a fixed one for the four big channels, or else the one in the URL.
CREATE QUERY q21 AS
SELECT *
FROM (
  SELECT auction, bidder, price, channel,
    CASE lower(channel)
      WHEN 'apple' THEN '0' WHEN 'google' THEN '1' WHEN 'facebook' THEN '2' WHEN 'baidu' THEN '3'
      ELSE regexp_match(url, '(?:^|&)channel_id=([^&]*)')[1]
    END AS channel_id
  FROM bid)
WHERE channel_id IS NOT NULL;
