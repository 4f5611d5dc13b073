"""Direct's searches, as its portfolio sees them: each says what it might reach, and hands out steps to run."""
