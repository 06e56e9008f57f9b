package provision

import (
	"slices"

	"github.com/sheafnas/sheaf/ontap/internal/value"
	"github.com/sheafnas/sheaf/vldb"
)

// A file that says nothing of labels leaves them as they are, so that no omission opens a volume.

func (p *pass) labels(entry *Volume, v *vldb.Volume) error {
	if entry.Labels == nil || *entry.Labels == v.Labels {
		return nil
	}
	from, to := "off", "on"
	if v.Labels {
		from, to = to, from
	}
	c := entry.change("label "+to, "labels", []string{from}, []string{to})
	if c.arguments = v.Name; v.Labels {
		c.Remark = "every client then reaches files of any label"
	}
	return p.change(c, &vldb.SetLabels{Author: p.author, Volume: v.ID, On: *entry.Labels})
}

// labelsOf returns nil for a volume whose entry need not mention them.
func labelsOf(v *vldb.Volume) *bool {
	if !v.Labels {
		return nil
	}
	return new(true)
}

func hostsOf(m *vldb.Map) (rows []vldb.Host) {
	for _, row := range m.Hosts {
		rows = append(rows, *row)
	}
	return rows
}

func (p *pass) hosts() error {
	if p.file.Hosts == nil {
		return nil
	}
	have := hostsOf(p.to.Map())
	edit := &vldb.EditHosts{Author: p.author}
	var from, to []string
	for _, row := range have {
		if !slices.Contains(p.file.Hosts, row) {
			edit.Remove, from = append(edit.Remove, row.Network), append(from, value.HostOf(row).String())
		}
	}
	for _, row := range p.file.Hosts {
		if !slices.Contains(have, row) {
			edit.Put, to = append(edit.Put, row), append(to, value.HostOf(row).String())
		}
	}
	if from == nil && to == nil {
		return nil
	}
	c := between("label host add", "", "rows of the host table", from, to)
	if c.Origin = "label_hosts"; to == nil {
		c.command, c.arguments = "label host remove", value.Clients(edit.Remove).String()
	}
	return p.change(c, edit)
}
