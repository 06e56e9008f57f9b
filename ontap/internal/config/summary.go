package config

import (
	"cmp"
	"fmt"
	"net/netip"
	"strings"

	"github.com/sheafnas/sheaf/ontap/internal/provision"
	"github.com/sheafnas/sheaf/ontap/internal/value"
	"github.com/sheafnas/sheaf/vldb"
)

// Summary is a Config with its defaults filled in, as for a new data folder.
// Ports that were not given stay out, because they depend on what is free.
type Summary struct {
	Cluster    string               `json:"cluster"`
	SecretFile string               `json:"secret_file,omitempty"`
	Floating   []netip.Prefix       `json:"floating,omitempty"`
	NFS4       nfs4Summary          `json:"nfs4"`
	Kerberos   Kerberos             `json:"kerberos,omitzero"`
	Metrics    Metrics              `json:"metrics,omitzero"`
	Directory  Directory            `json:"directory,omitzero"`
	Admin      adminSummary         `json:"admin"`
	TLS        *TLS                 `json:"tls,omitempty"`
	SNMP       *SNMP                `json:"snmp,omitempty"`
	Nodes      []nodeSummary        `json:"nodes"`
	Volumes    []volumeSummary      `json:"volumes"`
	Schedules  []provision.Schedule `json:"schedules,omitempty"`
	LabelHosts []vldb.Host          `json:"label_hosts,omitempty"`

	FairQueueing bool     `json:"fair_queueing"`
	Warnings     []string `json:"warnings,omitempty"`
}

type nfs4Summary struct {
	Lease       int    `json:"lease_seconds"`
	Domain      string `json:"domain,omitempty"`
	PNFS        string `json:"pnfs"`
	AlwaysNames bool   `json:"always_names,omitempty"`
}

type nodeSummary struct {
	Name      string       `json:"name"`
	Addresses []netip.Addr `json:"addresses"`
	Role      value.Role   `json:"role"`
	Disks     []string     `json:"disks"`
	Cache     value.Size   `json:"cache_bytes"`
	Ports     Ports        `json:"ports"`
}

type volumeSummary struct {
	Name        string           `json:"name"`
	Size        value.Size       `json:"size_bytes"`
	Stripes     int              `json:"stripes"`
	StripeWidth value.Size       `json:"stripe_width_bytes"`
	Copies      int              `json:"copies"`
	Mode        value.Mode       `json:"mode"`
	Owner       value.Owner      `json:"owner"`
	Exports     []value.Export   `json:"exports"`
	Labels      *bool            `json:"labels,omitempty"`
	Autodelete  *vldb.Autodelete `json:"autodelete,omitempty"`

	Quotas *provision.Quotas `json:"quotas,omitempty"`
	Limits []value.Limit     `json:"limits,omitempty"`
}

// Summary returns the settings as they were understood.
func (c *Config) Summary() Summary {
	s := Summary{
		Cluster: cmp.Or(c.Cluster, DefaultCluster), SecretFile: c.SecretFile, Floating: c.Floating, Metrics: c.Metrics, Admin: c.Admin.summary(), TLS: c.TLS,
		NFS4: nfs4Summary{Lease: int(c.NFS4.Lease.Seconds()), Domain: c.NFS4.Domain, PNFS: c.NFS4.PNFS.String()}, Volumes: []volumeSummary{}, Schedules: c.Schedules, SNMP: c.SNMP,
		Kerberos: c.Kerberos, FairQueueing: !c.NoFairQueueing,
	}
	s.LabelHosts = c.LabelHosts
	s.Directory, s.NFS4.AlwaysNames = c.Directory, c.NFS4.AlwaysNames
	for _, n := range c.Nodes {
		node := nodeSummary{
			Name: cmp.Or(n.Name, DefaultNode), Addresses: n.Addresses, Role: value.Role(n.Role),
			Disks: []string{}, Cache: c.cacheOf(&n, isLocal), Ports: n.Ports,
		}
		if n.Disk != "" {
			node.Disks = append(node.Disks, n.Disk)
		}
		s.Nodes = append(s.Nodes, node)
	}
	for _, v := range c.Volumes {
		spec := v.Spec(c.addresses())
		stripes, copies := spec.Spread(len(c.DBlades()))
		s.Volumes = append(s.Volumes, volumeSummary{
			Name: spec.Name, Labels: v.Labels, Size: value.Size(spec.Size), StripeWidth: value.Size(spec.StripeWidth),
			Stripes: stripes, Copies: copies, Mode: value.Mode(spec.Root.Mode),
			Owner: value.Owner{UID: spec.Root.UID, GID: spec.Root.GID}, Exports: value.Exports(spec.Exports), Autodelete: v.Autodelete,
			Quotas: v.Quotas,
			Limits: value.Limits(v.Limits),
		})
		for _, warning := range append(value.Shadowed(spec.Exports), c.Unmeetable(spec.Exports)...) {
			s.Warnings = append(s.Warnings, fmt.Sprintf("in volume %s, %s", v.Name, warning))
		}
	}
	return s
}

// YAML writes the summary as a configuration file that means the same.
func (s *Summary) YAML() string {
	var b strings.Builder
	fmt.Fprintf(&b, "cluster: %q\n", s.Cluster)
	if s.SecretFile != "" {
		fmt.Fprintf(&b, "secret_file: %q\n", s.SecretFile)
	}
	if len(s.Floating) > 0 {
		fmt.Fprintf(&b, "floating: %s\n", flowList(s.Floating))
	}
	if fmt.Fprintf(&b, "nfs4:\n  lease: %ds\n  pnfs: %s\n", s.NFS4.Lease, s.NFS4.PNFS); s.NFS4.Domain != "" {
		fmt.Fprintf(&b, "  domain: %q\n", s.NFS4.Domain)
	}
	if s.NFS4.AlwaysNames {
		b.WriteString("  owner_names: always\n")
	}
	b.WriteString(s.Directory.yaml())
	s.Kerberos.write(&b)
	s.Admin.write(&b)
	s.TLS.write(&b)
	b.WriteString(s.Metrics.yaml())
	if !s.FairQueueing {
		b.WriteString("fair_queueing: false\n")
	}
	b.WriteString(s.SNMP.YAML())
	writeLabelHosts(&b, s.LabelHosts)
	b.WriteString("nodes:\n")
	for _, n := range s.Nodes {
		n.write(&b)
	}
	b.WriteString("volumes:" + orNone(s.Volumes))
	for _, v := range s.Volumes {
		v.write(&b)
	}
	if len(s.Schedules) > 0 {
		b.WriteString("schedules:\n")
	}
	for _, x := range s.Schedules {
		fmt.Fprintf(&b, "  - {name: %q, volumes: %s, cron: %q, time_zone: %q, keep: %d}\n", x.Name, flowList(x.Volumes), x.Cron, x.Zone, x.Keep)
	}
	for _, warning := range s.Warnings {
		fmt.Fprintf(&b, "# Note: %s.\n", warning)
	}
	return b.String()
}

func (n *nodeSummary) write(b *strings.Builder) {
	fmt.Fprintf(b, "  - name: %q\n    address: %s\n", n.Name, flowList(n.Addresses))
	if n.Role != value.Role(vldb.BothBlades) {
		fmt.Fprintf(b, "    role: %s\n", n.Role)
	}
	if len(n.Disks) > 0 {
		fmt.Fprintf(b, "    disks: %s\n", flowList(n.Disks))
	}
	if n.Cache != 0 {
		fmt.Fprintf(b, "    cache: %s\n", n.Cache)
	}
	if n.Ports == (Ports{}) {
		return
	}
	b.WriteString("    ports:\n")
	names := []string{"portmap", "nfs", "mount", "metrics", "fabric", "gossip", "https", "ssh", "snmp"}
	p := n.Ports
	for i, port := range []*uint16{p.Portmap, p.NFS, p.Mount, p.Metrics, p.Fabric, p.Gossip, p.HTTPS, p.SSH, p.SNMP} {
		if port != nil {
			fmt.Fprintf(b, "      %s: %d\n", names[i], *port)
		}
	}
}

func (v *volumeSummary) write(b *strings.Builder) {
	if fmt.Fprintf(b, "  - name: %q\n    size: %s\n", v.Name, v.Size); v.Stripes != 0 {
		fmt.Fprintf(b, "    stripes: %d\n", v.Stripes)
	}
	if fmt.Fprintf(b, "    stripe_width: %s\n", v.StripeWidth); v.Copies != 0 {
		fmt.Fprintf(b, "    copies: %d\n", v.Copies)
	}
	fmt.Fprintf(b, "    mode: %q\n    owner: %q\n", v.Mode, v.Owner)
	if v.Labels != nil {
		fmt.Fprintf(b, "    labels: %t\n", *v.Labels)
	}
	if a := v.Autodelete; a != nil {
		fmt.Fprintf(b, "    autodelete: {below: %s, keep: %d, manual: %t}\n", value.Threshold(a.Below), a.Keep, a.Manual)
	}
	writeQuotas(b, v.Quotas)
	writeLimits(b, v.Limits)
	b.WriteString("    exports:" + orNone(v.Exports))
	for _, e := range v.Exports {
		fmt.Fprintf(b, "      - {clients: %s, access: %s, root_squash: %t, all_squash: %t, anon_uid: %d, anon_gid: %d",
			flowList(e.Clients.Strings()), e.Access, e.RootSquash, e.AllSquash, e.AnonUID, e.AnonGID)
		for _, option := range e.Options() {
			if option.Value == "" {
				fmt.Fprintf(b, ", %s: true", option.Key)
			} else {
				fmt.Fprintf(b, ", %s: %q", option.Key, option.Value)
			}
		}
		b.WriteString("}\n")
	}
}

func flowList[T string | netip.Addr | netip.Prefix](items []T) string {
	quoted := make([]string, len(items))
	for i, item := range items {
		quoted[i] = fmt.Sprintf("%q", fmt.Sprint(item))
	}
	return "[" + strings.Join(quoted, ", ") + "]"
}

func orNone[T any](items []T) string {
	if len(items) == 0 {
		return " []\n"
	}
	return "\n"
}
