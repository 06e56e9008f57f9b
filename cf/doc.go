// Package cf is the cluster fabric: the typed operations and errors that
// blades exchange, and the transport that carries them.
//
// An operation names a member, never a volume or a path. The caller routes with
// vldb.Locate and the member decides everything else, permissions included, so
// every protocol front end gets the same answer.
package cf
