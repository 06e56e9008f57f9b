package provision

import (
	"github.com/sheafnas/sheaf/ontap/internal/value"
	"github.com/sheafnas/sheaf/vldb"
)

func (p *pass) limits(entry *Volume, v *vldb.Volume) error {
	if vldb.SameLimits(entry.Limits, v.Limits) {
		return nil
	}
	return p.change(entry.change("limit set", "limits", describeLimits(v.Limits), describeLimits(entry.Limits)),
		&vldb.SetLimits{Author: p.author, Volume: v.ID, Seen: v.Limits, Limits: entry.Limits})
}

func describeLimits(limits []vldb.Limit) (lines []string) {
	for _, l := range value.Limits(limits) {
		lines = append(lines, l.String())
	}
	return lines
}
