"""Grammars as text.

`reading` chooses between `nltk_syntax` and `other_syntax`, whose lines `layout` cuts up, and checks the whole.
`writing` keeps to what NLTK reads.
"""
