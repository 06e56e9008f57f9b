package provision

import (
	"fmt"
	"slices"

	"github.com/sheafnas/sheaf/ontap/internal/plain"
	"github.com/sheafnas/sheaf/vldb"
)

func (p *pass) principals() error {
	have, wanted := principalsOf(p.to.Map()), p.file.Principals
	if slices.Equal(have, wanted) || p.file.KeepsPrincipals {
		return nil
	}
	c := between("kerberos map", "", "Kerberos principals", describeLacking(have, wanted), describeLacking(wanted, have))
	c.Origin = "kerberos"
	return p.change(c, &vldb.SetPrincipals{Author: p.author, Principals: wanted})
}

func principalsOf(m *vldb.Map) (all []vldb.Principal) {
	for _, p := range m.Principals {
		all = append(all, *p)
	}
	return all
}

// describeLacking has a line for each of some principals that others lack.
func describeLacking(some, others []vldb.Principal) (lines []string) {
	for _, p := range some {
		if !slices.Contains(others, p) {
			lines = append(lines, fmt.Sprintf("%s as %d:%d", plain.Line(p.Name), p.UID, p.GID))
		}
	}
	return lines
}
