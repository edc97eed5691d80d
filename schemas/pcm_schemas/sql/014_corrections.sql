-- corrections

SELECT 1;
