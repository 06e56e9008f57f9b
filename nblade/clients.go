package nblade

import "github.com/sheafnas/sheaf/nblade/internal/nfs4"

// ClientSummary is what only its N-blade knows of a client of NFSv4.
type ClientSummary = nfs4.ClientSummary

// PNFS describes an N-blade's part in pNFS. The zero value has none.
type PNFS = nfs4.PNFS

// Served returns the clients of NFSv4 that the N-blade serves, in order of id.
func (b *Blade) Served() []ClientSummary {
	if b.nfs4 == nil {
		return nil
	}
	return b.nfs4.Clients()
}
