package config

import (
	"fmt"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/sheafnas/sheaf/ontap/internal/value"
)

// TLS is the settings of RPC over TLS. Its paths are absolute, and name PEM files.
type TLS struct {
	// Certificate and Key are both empty if the cluster issues its own.
	Certificate string `json:"certificate,omitempty"`
	Key         string `json:"key,omitempty"`
	ClientCA    string `json:"client_ca,omitempty"`
}

// tls returns nil for false.
func (r *reader) tls(key string, n *yaml.Node) *TLS {
	t, before := new(TLS), len(r.problems)
	if resolve(n).Kind == yaml.ScalarNode {
		r.scalar(func(text string) error {
			on, err := value.ParseBool(text)
			if err != nil {
				return fmt.Errorf("%.60q is not true, false, or settings such as {certificate: nfs.pem, key: nfs.key}", text)
			} else if !on {
				t = nil
			}
			return nil
		})(key, n)
		return t
	}
	file := func(field *string, of string) setting {
		return r.scalar(func(text string) (err error) {
			*field, err = r.fullPath(text, of)
			return err
		})
	}
	r.settings(n, key, map[string]setting{
		"certificate": file(&t.Certificate, "a PEM file with the certificate and its chain"),
		"key":         file(&t.Key, "a PEM file with the certificate's private key"),
		"client_ca":   file(&t.ClientCA, "a PEM file with the authorities that certify clients"),
	})
	if len(r.problems) == before && (t.Certificate == "") != (t.Key == "") {
		r.fail(n, "certificate and key go together: give both, or neither to use the cluster's own certificate")
	}
	return t
}

func (t *TLS) write(b *strings.Builder) {
	switch {
	case t == nil:
		return
	case *t == TLS{}:
		b.WriteString("tls: true\n")
		return
	}
	if b.WriteString("tls:\n"); t.Certificate != "" {
		fmt.Fprintf(b, "  certificate: %q\n  key: %q\n", t.Certificate, t.Key)
	}
	if t.ClientCA != "" {
		fmt.Fprintf(b, "  client_ca: %q\n", t.ClientCA)
	}
}
