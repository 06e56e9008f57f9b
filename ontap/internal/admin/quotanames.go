package admin

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/sheafnas/sheaf/cf"
	directory "github.com/sheafnas/sheaf/nblade/names"
	"github.com/sheafnas/sheaf/ontap/internal/value"
	"github.com/sheafnas/sheaf/vldb"
)

// namesPatience is how long a list goes on asking for the names in it. The rest show as numbers.
const namesPatience = 2 * time.Second

// ownerID reads the number of a user or group, or looks up its name.
func (s *Service) ownerID(kind cf.QuotaKind, text string) (id uint32, err error) {
	if strings.Trim(text, "0123456789 -") == "" {
		return parsedID(text)
	}
	if kind == cf.UserQuota {
		var user directory.User
		user, err = s.Directory.UserNamed(text, directory.Asker{})
		id = user.UID
	} else {
		var group directory.Group
		group, err = s.Directory.GroupNamed(text, directory.Asker{})
		id = group.GID
	}
	switch {
	case errors.Is(err, directory.ErrUnknown):
		return 0, vldb.Refuse(vldb.ErrNotFound, "this node knows no %s %.80q: give the number that `id` prints on a client", kind, text)
	case err != nil:
		return 0, fmt.Errorf("looking up the %s %.80q: %w; its number needs no lookup", kind, text, err)
	}
	return id, nil
}

func parsedID(text string) (uint32, error) {
	id, err := value.ParseID(text)
	if err != nil {
		return 0, vldb.Refuse(vldb.ErrInvalid, "%v", err)
	}
	return id, nil
}

// ownerName is empty if there is none, or no answer. Once ctx has ended it asks no more.
func (s *Service) ownerName(ctx context.Context, key cf.QuotaKey) string {
	if ctx.Err() != nil {
		return ""
	}
	if key.Kind == cf.UserQuota {
		user, _ := s.Directory.User(key.ID, directory.Asker{})
		return user.Name
	}
	group, _ := s.Directory.Group(key.ID, directory.Asker{})
	return group.Name
}
