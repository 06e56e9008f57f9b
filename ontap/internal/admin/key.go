package admin

import (
	"context"
	"fmt"
	"io"
	"net/netip"
	"strings"
	"time"

	"golang.org/x/crypto/ssh"

	"github.com/sheafnas/sheaf/ontap/internal/access"
	"github.com/sheafnas/sheaf/ontap/internal/plain"
	"github.com/sheafnas/sheaf/ontap/internal/value"
	"github.com/sheafnas/sheaf/vldb"
)

var keyCommands = []*Command{
	{
		Name: "key add", Summary: "Let the owner of an SSH public key log in to every node", Example: "alice ~/.ssh/id_ed25519.pub --role admin",
		Effect: Changes, Timeout: changeTimeout, action: does((*Service).addKey),
	},
	{
		Name: "key list", Summary: "List the keys that may log in, with their roles and fingerprints",
		Timeout: readTimeout, action: does((*Service).listKeys),
	},
	{
		Name: "key remove", Summary: "Remove a key, and end its sessions", Example: "alice",
		Effect: Changes, Timeout: changeTimeout, action: does((*Service).removeKey),
	},
	{
		Name: "key host", Summary: "Show the host key's fingerprint, and lines for known_hosts",
		Timeout: readTimeout, action: does((*Service).showHostKey),
	},
}

type keyView struct {
	Name        string      `json:"name"`
	Role        vldb.Rights `json:"role"`
	Type        string      `json:"type"`
	Fingerprint string      `json:"fingerprint"`
	Created     time.Time   `json:"created"`
	Expires     time.Time   `json:"expires,omitzero"`
	Expired     bool        `json:"expired"`
}

func viewOfKey(c *vldb.Credential) keyView {
	view := keyView{Name: c.Name, Role: c.Rights, Created: timeOf(c.Created), Expires: timeOf(c.Expires), Expired: c.Expired(now())}
	if key, err := ssh.ParsePublicKey(c.Verifier); err == nil { // one that cannot be read can still be removed
		view.Type, view.Fingerprint = key.Type(), ssh.FingerprintSHA256(key)
	}
	return view
}

type addKeyRequest struct {
	Name    string       `json:"name" arg:"NAME"`
	File    Upload       `json:"file" arg:"FILE"`
	Role    value.Rights `json:"role,omitempty" value:"ROLE" complete:"admin|read-only" help:"admin or read-only (default read-only)"`
	Expires value.Expiry `json:"expires,omitzero" value:"WHEN" help:"a date, a duration such as 90d, or never (default never)"`
}

func (r *addKeyRequest) key() (ssh.PublicKey, error) {
	key, err := access.ParsePublicKey(r.File.Contents())
	if err != nil {
		return nil, vldb.Refuse(vldb.ErrInvalid, "%v", err)
	}
	return key, nil
}

// screen implements screened, for the user who names the private key.
func (r *addKeyRequest) screen() error {
	_, err := r.key()
	return err
}

type keyAdded struct {
	keyView
	Login           string `json:"login,omitempty"` // a command; empty if this node does not serve SSH
	HostFingerprint string `json:"host_fingerprint"`
}

func (s *Service) addKey(_ context.Context, r *addKeyRequest) (*keyAdded, error) {
	key, err := r.key()
	if err != nil {
		return nil, err
	}
	host, err := access.HostKey(s.DB.Map().Cluster)
	if err != nil {
		return nil, err
	}
	until, err := r.Expires.After(time.Now())
	if err != nil {
		return nil, err
	}
	c, err := s.addCredential(vldb.SSHKey, r.Name, r.Role, key.Marshal(), until)
	if err != nil {
		return nil, err
	}
	added := &keyAdded{keyView: viewOfKey(c), HostFingerprint: ssh.FingerprintSHA256(host.PublicKey())}
	if port := s.Host.Ports.SSH; port != 0 {
		added.Login = fmt.Sprintf("ssh -p %d %s", port, s.Host.Addresses[0])
	}
	return added, nil
}

func (a *keyAdded) Print(w io.Writer) {
	fmt.Fprintf(w, "Added key %s with the role %s", a.Name, a.Role)
	if !a.Expires.IsZero() {
		fmt.Fprintf(w, ", until %s", formatTime(a.Expires))
	}
	if a.Login == "" {
		fmt.Fprintln(w, ".\nThis node does not serve SSH: see `ssh` under `admin` in its configuration.")
		return
	}
	fmt.Fprintf(w, ". To log in:\n  %s\nThe host key that ssh shows must be %s.\n", a.Login, a.HostFingerprint)
}

type keyList []keyView

func (s *Service) listKeys(context.Context, *noRequest) (*keyList, error) {
	return new(keyList(viewsOfCredentials(s.DB.Map(), vldb.SSHKey, viewOfKey))), nil
}

func (l *keyList) Print(w io.Writer) {
	if len(*l) == 0 {
		fmt.Fprintln(w, "There are no keys. To add one: sheaf key add NAME ~/.ssh/id_ed25519.pub --role admin")
		return
	}
	rows := [][]any{{"NAME", "ROLE", "EXPIRES", "TYPE", "FINGERPRINT"}}
	for _, k := range *l {
		expires := formatTime(k.Expires)
		if k.Expired {
			expires = "expired"
		} else if k.Expires.IsZero() {
			expires = "never"
		}
		rows = append(rows, []any{k.Name, k.Role, expires, k.Type, k.Fingerprint})
	}
	printTable(w, rows)
}

type removeKeyRequest struct {
	Name string `json:"name" arg:"NAME" complete:"key"`
}

type keyRemoved struct{ keyView }

func (s *Service) removeKey(_ context.Context, r *removeKeyRequest) (*keyRemoved, error) {
	var names []string
	for _, k := range viewsOfCredentials(s.DB.Map(), vldb.SSHKey, viewOfKey) {
		if names = append(names, k.Name); k.Name == r.Name {
			_, err := s.DB.Commit(&vldb.RemoveCredential{Kind: vldb.SSHKey, Name: r.Name})
			return &keyRemoved{k}, err
		}
	}
	if meant := plain.Closest(r.Name, names); meant != "" {
		return nil, vldb.Refuse(vldb.ErrNotFound, "there is no key %.80q (did you mean %q?)", r.Name, meant)
	}
	return nil, vldb.Refuse(vldb.ErrNotFound, "there is no key %.80q: `sheaf key list` shows them all", r.Name)
}

func (r *keyRemoved) Print(w io.Writer) { fmt.Fprintf(w, "Removed key %s.\n", r.Name) }

type hostKeyView struct {
	Fingerprint string   `json:"fingerprint"`
	PublicKey   string   `json:"public_key"`
	KnownHosts  []string `json:"known_hosts"` // a line for each address of the nodes that answer
}

func (s *Service) showHostKey(ctx context.Context, _ *noRequest) (*hostKeyView, error) {
	m := s.DB.Map()
	host, err := access.HostKey(m.Cluster)
	if err != nil {
		return nil, err
	}
	key := host.PublicKey()
	view := &hostKeyView{ssh.FingerprintSHA256(key), strings.TrimSpace(string(ssh.MarshalAuthorizedKey(key))), []string{}}
	reports := s.reports(ctx, m)
	for _, n := range m.Nodes {
		if r := reports[n.ID]; r != nil && r.Host.Ports.SSH != 0 {
			for _, addr := range r.Host.Addresses {
				view.KnownHosts = append(view.KnownHosts, knownHost(addr, r.Host.Ports.SSH)+" "+view.PublicKey)
			}
		}
	}
	for _, floating := range m.Addresses {
		if r := reports[floating.Holder]; r != nil && r.Host.Ports.SSH != 0 {
			view.KnownHosts = append(view.KnownHosts, knownHost(floating.Prefix.Addr(), r.Host.Ports.SSH)+" "+view.PublicKey)
		}
	}
	return view, nil
}

func knownHost(addr netip.Addr, port uint16) string {
	if port == 22 {
		return addr.String()
	}
	return fmt.Sprintf("[%s]:%d", addr, port)
}

// Print writes what can be appended to known_hosts as it is.
func (v *hostKeyView) Print(w io.Writer) {
	fmt.Fprintf(w, "# Every node has the ED25519 key %s\n", v.Fingerprint)
	for _, line := range v.KnownHosts {
		fmt.Fprintln(w, line)
	}
}
