// Package krb5 is the accepting side of Kerberos as a GSS-API mechanism (RFC 4121).
//
// It never talks to a KDC. A ticket that a key of the keytab decrypts names the client,
// and the authenticator beside it proves that the sender has the ticket's session key.
//
// There is no cache of authenticators, which a crash would lose and other N-blades would
// lack. A replayed one makes a context whose key the sender does not know, and RPCSEC_GSS
// signs the context's random handle in every call, so no recorded call fits it either.
//
// gokrb5 reads keytabs and tickets and derives keys. Its ciphers copy each message and
// derive their keys again for it, so those of a context are our own, and work in place.
package krb5
