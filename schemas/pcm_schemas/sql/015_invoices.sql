-- invoices

SELECT 1;
