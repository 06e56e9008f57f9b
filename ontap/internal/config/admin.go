package config

import (
	"fmt"
	"strings"

	"go.yaml.in/yaml/v3"
)

// Admin is the settings of the doors by which commands come from the network.
type Admin struct {
	NoHTTPS bool
	NoSSH   bool
	// Certificate and Key are absolute paths of PEM files. Both are empty if the cluster issues its own.
	Certificate string
	Key         string
}

func (r *reader) admin(n *yaml.Node, a *Admin) {
	file := func(field *string, of string) setting {
		return r.scalar(func(text string) (err error) {
			*field, err = r.fullPath(text, of)
			return err
		})
	}
	before := len(r.problems)
	r.settings(n, "admin", map[string]setting{
		"https": r.turnedOff(&a.NoHTTPS), "ssh": r.turnedOff(&a.NoSSH),
		"certificate": file(&a.Certificate, "a PEM file with the certificate and its chain"),
		"key":         file(&a.Key, "a PEM file with the certificate's private key"),
	})
	if len(r.problems) == before && (a.Certificate == "") != (a.Key == "") {
		r.fail(n, "certificate and key go together: give both, or neither to use the cluster's own certificate")
	}
}

type adminSummary struct {
	HTTPS       bool   `json:"https"`
	SSH         bool   `json:"ssh"`
	Certificate string `json:"certificate,omitempty"`
	Key         string `json:"key,omitempty"`
}

func (a *Admin) summary() adminSummary {
	return adminSummary{HTTPS: !a.NoHTTPS, SSH: !a.NoSSH, Certificate: a.Certificate, Key: a.Key}
}

func (a *adminSummary) write(b *strings.Builder) {
	if fmt.Fprintf(b, "admin:\n  https: %t\n  ssh: %t\n", a.HTTPS, a.SSH); a.Certificate != "" {
		fmt.Fprintf(b, "  certificate: %q\n  key: %q\n", a.Certificate, a.Key)
	}
}
