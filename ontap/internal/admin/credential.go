package admin

import (
	"cmp"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/ontap/internal/value"
	"github.com/sheafnas/sheaf/vldb"
)

// addCredential records a token or a key. Without a role it is read-only, and without an end it lasts.
func (s *Service) addCredential(kind vldb.CredentialKind, name string, role value.Rights, verifier []byte, until time.Time) (*vldb.Credential, error) {
	c := vldb.Credential{Kind: kind, Name: name, Rights: cmp.Or(vldb.Rights(role), vldb.Observer), Verifier: verifier, Created: now()}
	if !until.IsZero() {
		c.Expires = cf.Time(until.UnixNano())
	}
	_, err := s.DB.Commit(&vldb.AddCredential{Credential: c})
	return &c, err
}

// viewsOfCredentials never returns nil, which JSON would write as null.
func viewsOfCredentials[View any](m *vldb.Map, kind vldb.CredentialKind, viewOf func(*vldb.Credential) View) []View {
	views := []View{}
	for _, c := range m.Credentials {
		if c.Kind == kind {
			views = append(views, viewOf(c))
		}
	}
	return views
}
