package admin

import (
	"context"
	"fmt"
	"io"
	"net/netip"
	"strings"
	"time"

	"github.com/sheafnas/sheaf/ontap/internal/access"
	"github.com/sheafnas/sheaf/ontap/internal/plain"
	"github.com/sheafnas/sheaf/ontap/internal/value"
	"github.com/sheafnas/sheaf/vldb"
)

var tokenCommands = []*Command{
	{
		Name: "token create", Summary: "Make a token for the API and the web page; it is shown only once", Example: "alice --role admin --expires 30d",
		Effect: Changes, Timeout: changeTimeout, action: does((*Service).createToken),
	},
	{
		Name: "token list", Summary: "List the tokens, without their secrets",
		Privileged: true, Timeout: readTimeout, action: does((*Service).listTokens),
	},
	{
		Name: "token revoke", Summary: "End a token on every node, and what runs under it", Example: "alice",
		Effect: Changes, Timeout: changeTimeout, action: does((*Service).revokeToken),
	},
	{
		Name: "token whoami", Summary: "Show who the cluster takes you for",
		Early: true, Timeout: readTimeout, action: does((*Service).whoami),
	},
	{
		Name: "certificate show", Summary: "Show the certificate of HTTPS, and the authority for clients to trust", Example: "--pem > sheaf-ca.pem",
		Timeout: readTimeout, action: does((*Service).showCertificate),
	},
}

// tokenLifetime is that of a token for which none is given.
const tokenLifetime = 90 * 24 * time.Hour

type createTokenRequest struct {
	Name    string        `json:"name" arg:"NAME"`
	Role    value.Rights  `json:"role,omitempty" value:"admin|read-only" help:"what it may do (default read-only)"`
	Expires *value.Expiry `json:"expires,omitempty" value:"WHEN" help:"a date, a duration such as 30d, or never (default 90d)"`
}

type tokenView struct {
	Name    string      `json:"name"`
	Role    vldb.Rights `json:"role"`
	Created time.Time   `json:"created"`
	Expires time.Time   `json:"expires,omitzero"`
	Expired bool        `json:"expired"`
}

func viewOfToken(c *vldb.Credential) tokenView {
	return tokenView{Name: c.Name, Role: c.Rights, Created: timeOf(c.Created), Expires: timeOf(c.Expires), Expired: c.Expired(now())}
}

func (v *tokenView) end() string {
	switch {
	case v.Expired:
		return formatTime(v.Expires) + " (expired)"
	case v.Expires.IsZero():
		return "never"
	}
	return formatTime(v.Expires)
}

type createdToken struct {
	tokenView
	Token access.Token `json:"token"`
	// Both are empty if this node does not serve HTTPS.
	Server string `json:"server,omitempty"`
	Link   string `json:"link,omitempty"`
}

func (s *Service) createToken(_ context.Context, r *createTokenRequest) (*createdToken, error) {
	if access.Resembles(r.Name) {
		return nil, vldb.Refuse(vldb.ErrInvalid, "that name looks like a token, and names are shown to others: give one such as alice")
	}
	authority, err := access.NewAuthority(s.DB.Map().Cluster)
	if err != nil {
		return nil, err
	}
	token := access.NewToken(authority.Root)
	until := time.Now().Add(tokenLifetime)
	if r.Expires != nil {
		if until, err = r.Expires.After(time.Now()); err != nil {
			return nil, err
		}
	}
	c, err := s.addCredential(vldb.APIToken, r.Name, r.Role, token.Verifier(), until)
	if err != nil {
		return nil, err
	}
	created := &createdToken{tokenView: viewOfToken(c), Token: token}
	if port := s.Host.Ports.HTTPS; port != 0 {
		created.Server = "https://" + netip.AddrPortFrom(s.Host.Addresses[0], port).String()
		created.Link = created.Server + "/#token=" + string(token) // a browser sends no fragment
	}
	return created, nil
}

func (t *createdToken) Print(w io.Writer) {
	fmt.Fprintf(w, "Created token %s (role %s, expires %s). It is shown only now:\n\n  %s\n\n", t.Name, t.Role, t.end(), t.Token)
	if t.Server == "" {
		fmt.Fprintln(w, "This node does not serve HTTPS: set `admin: {https: true}` in its file, and restart it.")
		return
	}
	fmt.Fprintf(w, "In a browser:\n  %s\nFor the command line:\n  export SHEAF_SERVER='%s' SHEAF_TOKEN=%s\n", t.Link, t.Server, t.Token)
	if at, err := netip.ParseAddrPort(strings.TrimPrefix(t.Server, "https://")); err == nil && at.Addr().IsLoopback() {
		fmt.Fprintf(w, "This node listens only on loopback. From another machine, first run:\n  ssh -N -L '%[1]s:%[1]s' THIS-MACHINE\n", at)
	}
}

type tokenList []tokenView

func (s *Service) listTokens(context.Context, *noRequest) (*tokenList, error) {
	return new(tokenList(viewsOfCredentials(s.DB.Map(), vldb.APIToken, viewOfToken))), nil
}

func (l *tokenList) Print(w io.Writer) {
	if len(*l) == 0 {
		fmt.Fprintln(w, "There are no tokens. To make one: sheaf token create NAME --role admin")
		return
	}
	rows := [][]any{{"NAME", "ROLE", "CREATED", "EXPIRES"}}
	for _, t := range *l {
		rows = append(rows, []any{t.Name, t.Role, formatTime(t.Created), t.end()})
	}
	printTable(w, rows)
}

type revokeTokenRequest struct {
	Name string `json:"name" arg:"NAME" complete:"token"`
}

type revokedToken struct {
	Name string `json:"name"`
}

func (s *Service) revokeToken(_ context.Context, r *revokeTokenRequest) (*revokedToken, error) {
	name := r.Name
	if access.Resembles(name) { // whoever finds a token that has leaked does not know its name
		c := s.DB.Map().CredentialWith(vldb.APIToken, access.Token(strings.TrimSpace(name)).Verifier())
		if c == nil {
			return nil, vldb.Refuse(vldb.ErrNotFound, "that token is revoked, cut short or of another cluster: `sheaf token list` shows those that work")
		}
		name = c.Name
	}
	if _, err := s.DB.Commit(&vldb.RemoveCredential{Kind: vldb.APIToken, Name: name}); err != nil {
		return nil, err
	}
	return &revokedToken{Name: name}, nil
}

func (t *revokedToken) Print(w io.Writer) { fmt.Fprintf(w, "Revoked token %s.\n", t.Name) }

type identity struct {
	Caller
	Expires time.Time `json:"expires,omitzero"`
	Cluster string    `json:"cluster"`
	Node    string    `json:"node"` // that answers
}

func (s *Service) whoami(ctx context.Context, _ *noRequest) (*identity, error) {
	m := s.DB.Map()
	who := &identity{Caller: CallerOf(ctx), Cluster: m.Cluster.Name, Node: m.NodeName(s.Host.Node)}
	kind := map[Door]vldb.CredentialKind{ByHTTPS: vldb.APIToken, BySSH: vldb.SSHKey}[who.Via]
	for _, c := range m.Credentials {
		if c.Kind == kind && c.Name == who.Name {
			who.Expires = timeOf(c.Expires)
		}
	}
	return who, nil
}

func (i *identity) Print(w io.Writer) {
	fmt.Fprintf(w, "You are %s, with the role %s, by %s on node %s of cluster %s", plain.Line(i.Name), i.Role, i.Via, i.Node, i.Cluster)
	if !i.Expires.IsZero() {
		fmt.Fprintf(w, ", until %s", formatTime(i.Expires))
	}
	fmt.Fprintln(w, ".")
}
