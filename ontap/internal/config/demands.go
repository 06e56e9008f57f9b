package config

import (
	"fmt"

	"github.com/sheafnas/sheaf/vldb"
)

// Unmeetable returns a warning for each rule that asks for what a node with these settings does not offer.
func (c *Config) Unmeetable(rules []vldb.ExportRule) (warnings []string) {
	for i, rule := range rules {
		var lack string
		switch {
		case !rule.Allows(vldb.Sys) && c.Kerberos.Keytab == "":
			lack = "`kerberos` has a keytab"
		case rule.TLS != vldb.TLSOff && c.TLS == nil:
			lack = "`tls` is on"
		case rule.TLS == vldb.TLSMutual && c.TLS.ClientCA == "":
			lack = "`tls` has a client_ca"
		default:
			continue
		}
		warnings = append(warnings, fmt.Sprintf("rule %d refuses all its clients until %s in the configuration file", i+1, lack))
	}
	return warnings
}
