"""What studies are made of: tasks that run on Ray and are never done twice, and the scores that they give."""
