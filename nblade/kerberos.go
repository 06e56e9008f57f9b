package nblade

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/sheafnas/sheaf/nblade/internal/krb5"
	"github.com/sheafnas/sheaf/nblade/internal/routing"
	"github.com/sheafnas/sheaf/nblade/internal/rpc"
)

// Keytab is a file of Kerberos keys, which an N-blade reads again when it changes.
type Keytab = krb5.Keytab

// OpenKeytab fails for a file without an AES key of a principal nfs/HOST.
func OpenKeytab(path string) (*Keytab, error) { return krb5.OpenKeytab(path) }

// Kerberos describes how an N-blade accepts RPCSEC_GSS. The zero value accepts none.
type Kerberos struct {
	Keytab *Keytab
	// Realms are those whose users are looked up in the directory. None means the keytab's own.
	Realms []string
	Now    func() time.Time // nil is the system's clock
}

func (b *Blade) acceptKerberos(k Kerberos, fs *routing.FS) {
	if k.Keytab == nil {
		return
	}
	if k.Now == nil {
		k.Now = time.Now
	}
	b.keytab, b.gss = k.Keytab, b.server.AcceptGSS(k.Keytab, k.Realms, k.Now)
	fs.AcceptKerberos()
}

// KerberosStatus is an N-blade's keys and contexts. It holds nothing secret.
type KerberosStatus struct {
	Keytab string `json:"keytab"` // empty if there is none
	// Problem says why the keys are older than the file.
	Problem      string            `json:"problem,omitempty"`
	Keys         []KerberosKey     `json:"keys"`
	ContextCount int               `json:"context_count"`
	Contexts     []KerberosContext `json:"contexts"` // those that were used last
}

// KerberosKey is one key of a keytab.
type KerberosKey struct {
	Principal string `json:"principal"`
	Version   uint32 `json:"version"`
	Enctype   string `json:"enctype"`
	Unused    string `json:"unused,omitempty"` // why no ticket for it is accepted
	Contexts  int    `json:"contexts"`
}

// KerberosContext is one context of RPCSEC_GSS.
type KerberosContext struct {
	Principal string     `json:"principal"`
	Client    netip.Addr `json:"client"`
	Enctype   string     `json:"enctype"`
	Used      time.Time  `json:"used"`
	Expires   time.Time  `json:"expires"`
}

// Kerberos reads the keytab again, and describes its keys and at most so many contexts.
func (b *Blade) Kerberos(contexts int) KerberosStatus {
	s := KerberosStatus{Keys: []KerberosKey{}, Contexts: []KerberosContext{}}
	if b.gss == nil {
		return s
	}
	b.gss.Refresh()
	all, byKey := b.gss.Contexts(), map[krb5.Key]int{}
	slices.SortFunc(all, func(a, b rpc.ContextInfo) int {
		return cmp.Or(b.Used.Compare(a.Used), cmp.Compare(a.Principal, b.Principal))
	})
	for i, c := range all {
		if byKey[c.Key]++; i < contexts {
			s.Contexts = append(s.Contexts, KerberosContext{c.Principal, c.Client, c.Enctype, c.Used, c.Expires})
		}
	}
	keys, problem := b.keytab.Keys()
	for _, key := range keys {
		s.Keys = append(s.Keys, KerberosKey{key.Principal, key.Version, key.Enctype, key.Unused, byKey[key]})
	}
	if s.Keytab, s.ContextCount = b.keytab.Path(), len(all); problem != nil {
		s.Problem = problem.Error()
	}
	return s
}
