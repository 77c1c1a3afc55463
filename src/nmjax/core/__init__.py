"""What every solver shares: results, the loop driver, derivatives and linear algebra."""
