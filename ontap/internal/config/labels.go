package config

import (
	"fmt"
	"net/netip"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/sheafnas/sheaf/cf/mac"
	"github.com/sheafnas/sheaf/ontap/internal/value"
	"github.com/sheafnas/sheaf/vldb"
)

// labelHosts reads the host table. An empty one differs from none.
func (r *reader) labelHosts(key string, n *yaml.Node) []vldb.Host {
	rows, lines := []vldb.Host{}, map[netip.Prefix]int{}
	for _, item := range r.items(key, n, vldb.MaxHosts) {
		before := len(r.problems)
		host := r.labelHost(item)
		if len(r.problems) > before || r.exhausted() {
			continue
		}
		if len(host.Clients) == 0 || host.Label == "" {
			r.fail(item, "a row of %s needs both clients and a label", key)
		}
		for _, network := range host.Clients {
			if lines[network] != 0 {
				r.fail(item, "%s is listed twice, here and in line %d: remove one", network, lines[network])
			}
			lines[network] = item.Line
		}
		if rows = append(rows, host.Rows()...); len(rows) > vldb.MaxHosts {
			r.fail(item, "%s holds at most %d networks", key, vldb.MaxHosts)
			break
		}
	}
	return rows
}

func (r *reader) labelHost(n *yaml.Node) (h value.Host) {
	r.settings(n, "a row of label_hosts", map[string]setting{
		"clients": r.scalars(vldb.MaxExportClients, func(text string) error { return h.Clients.UnmarshalText([]byte(text)) }),
		"label": r.scalar(func(text string) (err error) {
			h.Label, err = mac.Parse(text)
			return err
		}),
		"trusted": r.scalar(func(text string) (err error) {
			h.Trusted, err = value.ParseBool(text)
			return err
		}),
	})
	return h
}

func writeLabelHosts(b *strings.Builder, rows []vldb.Host) {
	if rows != nil {
		b.WriteString("label_hosts:" + orNone(rows))
	}
	for _, row := range rows {
		fmt.Fprintf(b, "  - {clients: %q, label: %q, trusted: %t}\n", value.HostOf(row).Clients, row.Label, row.Trusted)
	}
}
