package config

import (
	"fmt"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/sheafnas/sheaf/ontap/internal/value"
	"github.com/sheafnas/sheaf/vldb"
)

func (r *reader) limits(key string, n *yaml.Node) (limits []vldb.Limit) {
	for _, item := range r.items(key, n, vldb.MaxLimits) {
		var (
			clients  value.Clients
			together *bool
			o        value.LimitOptions
		)
		before := len(r.problems)
		r.settings(item, "a limit", map[string]setting{
			"clients":  r.scalars(vldb.MaxExportClients, func(text string) error { return clients.UnmarshalText([]byte(text)) }),
			"together": optional(r, &together, value.ParseBool),
			"ops":      optional(r, &o.Ops, fromText[value.Number]),
			"bytes":    optional(r, &o.Bytes, fromText[value.ByteRate]),
		})
		if len(r.problems) > before || r.exhausted() {
			continue
		}
		if o == (value.LimitOptions{}) {
			r.fail(item, "this limit has no rate: give ops, bytes or both")
			continue
		}
		limits = append(limits, o.Apply(vldb.Limit{Clients: clients, Together: together != nil && *together}))
		if err := vldb.CheckRateLimits(limits); err != nil {
			r.fail(item, "%v", err)
			break
		}
	}
	return limits
}

func writeLimits(b *strings.Builder, limits []value.Limit) {
	if len(limits) > 0 {
		b.WriteString("    limits:\n")
	}
	for _, l := range limits {
		b.WriteString("      - {")
		if len(l.Clients) > 0 {
			fmt.Fprintf(b, "clients: %s, together: %t, ", flowList(l.Clients.Strings()), l.Together)
		}
		fmt.Fprintf(b, "ops: %d, bytes: %s}\n", l.Ops, l.Bytes)
	}
}
