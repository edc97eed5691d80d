-- approval

SELECT 1;
