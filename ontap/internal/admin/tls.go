package admin

import (
	"context"
	"crypto/x509"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/sheafnas/sheaf/ontap/internal/access"
	"github.com/sheafnas/sheaf/vldb"
)

var tlsCommands = []*Command{{
	Name: "tls show", Summary: "Show each node's certificate for NFS over TLS, and who certifies clients", Example: "--pem > sheaf-ca.pem",
	Timeout: readTimeout, action: does((*Service).showTLS),
}}

// TLSReport is what a node uses for RPC over TLS.
type TLSReport struct {
	File              string            `json:"file,omitempty"`        // empty if the cluster issues its own
	Certificate       *certificateView  `json:"certificate,omitempty"` // left out until the node has one
	Authority         *certificateView  `json:"authority,omitempty"`   // the last of its chain
	ClientCA          string            `json:"client_ca,omitempty"`
	ClientAuthorities []certificateView `json:"client_authorities,omitempty"`
	Revoked           int               `json:"revoked"`
	Faults            []string          `json:"faults,omitempty"`
}

// ReportTLS returns nil for a node without keys.
func ReportTLS(keys *access.RPCKeys) *TLSReport {
	if keys == nil {
		return nil
	}
	r := &TLSReport{File: keys.File, ClientCA: keys.ClientCA}
	var chain []*x509.Certificate
	shown, err := keys.Certificate()
	if err == nil {
		chain, err = x509.ParseCertificates(slices.Concat(shown.Certificate...))
	}
	if err != nil {
		r.Faults = append(r.Faults, err.Error())
	} else {
		r.Certificate, r.Authority = new(viewOfCertificate(chain[0])), new(viewOfCertificate(chain[len(chain)-1]))
	}
	if fault := keys.Fault(); fault != "" {
		r.Faults = append(r.Faults, "the last good certificate is still in use, because of its files: "+fault)
	}
	authorities, revoked, fault, _ := keys.Authorities() // the node would not have started
	if r.Revoked = revoked; fault != "" {
		r.Faults = append(r.Faults, "the last good client_ca is still in use, because of its file: "+fault)
	}
	for _, authority := range authorities {
		view := viewOfCertificate(authority)
		view.PEM = "" // there may be hundreds
		r.ClientAuthorities = append(r.ClientAuthorities, view)
	}
	return r
}

const toOfferTLS = "set `tls: true` in the nodes' file, and restart them"

type showTLSRequest struct {
	PEM bool `json:"pem,omitempty" help:"print only the certificates for clients to trust"`
}

type nodeTLS struct {
	Node string     `json:"node"`
	Up   bool       `json:"up"`
	TLS  *TLSReport `json:"tls,omitempty"` // left out if it offers none
}

type tlsView struct {
	Nodes []nodeTLS `json:"nodes,omitempty"` // left out with --pem
	PEM   string    `json:"pem"`
}

func (s *Service) showTLS(ctx context.Context, r *showTLSRequest) (*tlsView, error) {
	m, view := s.DB.Map(), new(tlsView)
	reports := s.reports(ctx, m)
	for _, n := range m.Nodes {
		if !n.Runs() || !n.Role.HasNBlade() {
			continue
		}
		node := nodeTLS{Node: n.Name, Up: reports[n.ID] != nil}
		if node.Up {
			node.TLS = reports[n.ID].TLS
		}
		if node.TLS != nil && node.TLS.Authority != nil && !strings.Contains(view.PEM, node.TLS.Authority.PEM) {
			view.PEM += node.TLS.Authority.PEM
		}
		view.Nodes = append(view.Nodes, node)
	}
	if r.PEM && view.PEM == "" {
		return nil, vldb.Refuse(vldb.ErrConflict, "no node offers NFS over TLS: "+toOfferTLS)
	}
	if slices.SortFunc(view.Nodes, func(a, b nodeTLS) int { return strings.Compare(a.Node, b.Node) }); r.PEM {
		view.Nodes = nil
	}
	return view, nil
}

func (v *tlsView) Print(w io.Writer) {
	if v.Nodes == nil {
		fmt.Fprint(w, v.PEM)
		return
	}
	var rows [][]any
	for _, n := range v.Nodes {
		switch {
		case !n.Up:
			rows = append(rows, []any{n.Node + ":", "down"})
		case n.TLS == nil:
			rows = append(rows, []any{n.Node + ":", "offers no TLS: " + toOfferTLS})
		default:
			rows = append(append(rows, []any{n.Node + ":", "offers TLS"}), n.TLS.rows()...)
		}
	}
	printTable(w, rows)
}

func (r *TLSReport) rows() (rows [][]any) {
	if c := r.Certificate; c != nil {
		source := "the cluster, which renews it"
		if r.File != "" {
			source = r.File
		}
		rows = [][]any{
			{"  certificate", c.Subject}, {"  comes from", source}, {"  issuer", c.Issuer}, {"  names", strings.Join(c.Names, ", ")},
			{"  valid", formatTime(c.From) + " to " + formatTime(c.Until)}, {"  SHA-256", c.Fingerprint},
		}
	}
	if r.ClientCA == "" {
		rows = append(rows, []any{"  clients", "none is certified, for want of a client_ca"})
	} else {
		rows = append(rows, []any{"  clients", fmt.Sprintf("certified by %s, with %d revoked", r.ClientCA, r.Revoked)})
	}
	for _, a := range r.ClientAuthorities {
		rows = append(rows, []any{"  their authority", a.Subject + ", until " + formatTime(a.Until)})
	}
	for _, fault := range r.Faults {
		rows = append(rows, []any{"  fault", fault})
	}
	return rows
}

// expiryWarning is about that of a node's certificates from files which ends first.
func expiryWarning(node string, r *Report, now time.Time) (warning Problem, due bool) {
	warning, due = certificateWarning(node, r.CertificateExpires, now)
	if r.TLS == nil || r.TLS.File == "" || r.TLS.Certificate == nil {
		return warning, due
	}
	expires := r.TLS.Certificate.Until
	if due && r.CertificateExpires.Before(expires) {
		return warning, due
	}
	warning.Text = fmt.Sprintf("the NFS certificate of %s is valid until %s, and after that no client connects over TLS", node, formatTime(expires))
	warning.Remedy = "renew the files that `tls` names in the node's configuration; it takes them up without a restart"
	return warning, expires.Sub(now) <= access.RenewalNotice
}
