"""Beyond the best tags: what a user allows each word, the k best taggings, and every tag's probability."""
