"""`HMM.fit`: where EM starts, its restarts, and its loop."""
