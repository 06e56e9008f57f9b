package admin

import (
	"context"
	"crypto/sha256"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/sheafnas/sheaf/vldb"
)

type showCertificateRequest struct {
	PEM bool `json:"pem,omitempty" help:"print only the authority's certificate, for curl --cacert or a browser"`
}

type certificateView struct {
	Subject     string    `json:"subject"`
	Issuer      string    `json:"issuer"`
	Names       []string  `json:"names"`
	From        time.Time `json:"valid_from"`
	Until       time.Time `json:"valid_until"`
	Fingerprint string    `json:"fingerprint"` // SHA-256, as openssl writes it
	PEM         string    `json:"pem"`
}

func viewOfCertificate(c *x509.Certificate) certificateView {
	view := certificateView{
		Subject: c.Subject.String(), Issuer: c.Issuer.String(), Names: append([]string{}, c.DNSNames...), From: c.NotBefore, Until: c.NotAfter,
		Fingerprint: strings.ReplaceAll(fmt.Sprintf("% X", sha256.Sum256(c.Raw)), " ", ":"),
		PEM:         string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: c.Raw})),
	}
	for _, ip := range c.IPAddresses {
		view.Names = append(view.Names, ip.String())
	}
	return view
}

type certificates struct {
	File      string           `json:"file,omitempty"` // empty if the cluster issues its own
	Node      *certificateView `json:"node,omitempty"` // left out with --pem
	Authority certificateView  `json:"authority"`      // the last of the chain
}

func (s *Service) showCertificate(_ context.Context, r *showCertificateRequest) (*certificates, error) {
	if s.Identity == nil {
		return nil, vldb.Refuse(vldb.ErrConflict, "this node does not serve HTTPS: set `admin: {https: true}` in its file, and restart it")
	}
	shown, err := s.Identity.Certificate()
	if err != nil {
		return nil, err
	}
	chain, err := x509.ParseCertificates(slices.Concat(shown.Certificate...))
	if err != nil {
		return nil, fmt.Errorf("the chain in %q cannot be read: %w: replace the file", s.Identity.File, err)
	}
	result := &certificates{File: s.Identity.File, Authority: viewOfCertificate(chain[len(chain)-1])}
	if !r.PEM {
		result.Node = new(viewOfCertificate(chain[0]))
	}
	return result, nil
}

func (c *certificates) Print(w io.Writer) {
	if c.Node == nil {
		fmt.Fprint(w, c.Authority.PEM)
		return
	}
	source := "the cluster, which renews it"
	if c.File != "" {
		source = c.File
	}
	printTable(w, [][]any{
		{"Certificate:", c.Node.Subject},
		{"  comes from", source},
		{"  names", strings.Join(c.Node.Names, ", ")},
		{"  valid", formatTime(c.Node.From) + " to " + formatTime(c.Node.Until)},
		{"  SHA-256", c.Node.Fingerprint},
		{"Authority:", c.Authority.Subject},
		{"  SHA-256", c.Authority.Fingerprint},
	})
	fmt.Fprintln(w, "\nFor curl --cacert, or to import into a browser: sheaf certificate show --pem > sheaf-ca.pem")
}
