"""Constituency parsing: trees, grammars, normal form, induction, the parser and bracket scoring."""
