// Package acl is the one stored form of access control lists.
package acl

// ACL is a list in its canonical encoding. The empty one leaves everything to the mode.
type ACL string

// MaxBytes bounds an ACL.
const MaxBytes = 16 << 10
