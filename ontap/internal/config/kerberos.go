package config

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/sheafnas/sheaf/ontap/internal/value"
	"github.com/sheafnas/sheaf/vldb"
)

const maxRealms = 32

// Kerberos is the settings of RPCSEC_GSS.
type Kerberos struct {
	Keytab string   `json:"keytab,omitempty"` // an absolute path; empty accepts no Kerberos
	Realms []string `json:"realms,omitempty"` // none stands for the keytab's
	// Principals are in order of name, and nil if the key is not given. The VLDB keeps them.
	Principals []vldb.Principal `json:"principals,omitempty"`
}

func (r *reader) kerberos(n *yaml.Node, k *Kerberos) {
	r.settings(n, "kerberos", map[string]setting{
		"keytab": r.scalar(func(text string) (err error) {
			k.Keytab, err = r.fullPath(text, "a keytab with the keys of nfs/HOST")
			return err
		}),
		"realms": r.scalars(maxRealms, func(text string) error {
			if k.Realms = append(k.Realms, text); !domainName.MatchString(strings.ReplaceAll(text, "_", "-")) {
				return fmt.Errorf("%.60q is not a realm, such as EXAMPLE.COM", text)
			}
			return nil
		}),
		"principals": func(key string, n *yaml.Node) {
			k.Principals = []vldb.Principal{}
			for _, item := range r.items(key, n, vldb.MaxPrincipals) {
				r.principal(item, k)
			}
		},
	})
}

func (r *reader) principal(n *yaml.Node, k *Kerberos) {
	var name *string
	var owner *value.Owner
	problems := len(r.problems)
	r.settings(n, "a principal", map[string]setting{
		"name":  optional(r, &name, func(text string) (string, error) { return text, (&vldb.Principal{Name: text}).Check() }),
		"owner": optional(r, &owner, fromText[value.Owner]),
	})
	if len(r.problems) > problems {
		return
	}
	if name == nil || owner == nil {
		r.fail(n, `a principal needs a name and an owner, as in {name: alice@EXAMPLE.COM, owner: "1000:1000"}`)
		return
	}
	i, twice := slices.BinarySearchFunc(k.Principals, *name, func(p vldb.Principal, name string) int { return cmp.Compare(p.Name, name) })
	if twice {
		r.fail(n, "the principal %.80q is given twice: remove one", *name)
	}
	k.Principals = slices.Insert(k.Principals, i, vldb.Principal{Name: *name, UID: owner.UID, GID: owner.GID})
}

func (k *Kerberos) write(b *strings.Builder) {
	if k.Keytab == "" && len(k.Realms)+len(k.Principals) == 0 {
		return
	}
	if b.WriteString("kerberos:\n"); k.Keytab != "" {
		fmt.Fprintf(b, "  keytab: %q\n", k.Keytab)
	}
	if len(k.Realms) > 0 {
		fmt.Fprintf(b, "  realms: %s\n", flowList(k.Realms))
	}
	if len(k.Principals) > 0 {
		b.WriteString("  principals:\n")
	}
	for _, p := range k.Principals {
		fmt.Fprintf(b, "    - {name: %q, owner: %q}\n", p.Name, value.Owner{UID: p.UID, GID: p.GID})
	}
}
