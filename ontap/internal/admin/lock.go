package admin

import (
	"context"
	"fmt"
	"strconv"
	"strings"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/ontap/internal/plain"
	"github.com/sheafnas/sheaf/ontap/internal/value"
	"github.com/sheafnas/sheaf/vldb"
	"github.com/sheafnas/sheaf/vod"
)

// To users, every claim is a lock. These bound how many one answer shows.
const (
	defaultLocks = 1000
	maxLocks     = 5000 // with the longest paths, these still fit in a reply
)

// lockScope is the claims that a request means.
type lockScope struct {
	volumes []*vldb.Volume
	query   cf.ClaimQuery // its member is zero for all
}

func (s *Service) lockScope(ctx context.Context, volume string, path value.Path, client *uint64) (scope lockScope, err error) {
	if client != nil {
		if _, err := s.client(*client); err != nil {
			return scope, err
		}
		scope.query.Client = cf.ClientID(*client)
	}
	if volume == "" {
		if scope.volumes = s.DB.Map().Volumes; path != "" {
			err = vldb.Refuse(vldb.ErrInvalid, "--path needs the volume that the file is in: name it, as in `sheaf lock list VOLUME --path PATH`")
		}
		return scope, err
	}
	v, err := s.volume(volume)
	if scope.volumes = []*vldb.Volume{v}; err != nil || path == "" {
		return scope, err
	}
	file, err := s.VOD.FindFile(ctx, v, string(path))
	scope.query.Member, scope.query.Inode = v.Home(file.Inode).ID, file.Inode
	return scope, err
}

// lockID names a claim by the entry of its member's log that made it, and so is never reused.
func lockID(v *vldb.Volume, member cf.MemberID, index uint64) string {
	return fmt.Sprintf("%s:%d:%d", v.Name, uint32(member), index)
}

func (s *Service) scopeOfLock(id string) (lockScope, error) {
	volume, rest, _ := strings.Cut(id, ":")
	first, second, _ := strings.Cut(rest, ":")
	member, badMember := strconv.ParseUint(first, 10, 32)
	index, badIndex := strconv.ParseUint(second, 10, 64)
	if badMember != nil || badIndex != nil || index == 0 {
		return lockScope{}, vldb.Refuse(vldb.ErrInvalid, "%.80q is not a lock: write one as `sheaf lock list` shows it, such as vol0:0:1234", id)
	}
	v, err := s.volume(volume)
	if err != nil {
		return lockScope{}, err
	}
	return lockScope{[]*vldb.Volume{v}, cf.ClaimQuery{Member: cf.MemberOf(v.ID, uint32(member)), Index: index}}, nil
}

// walkLocks collects up to limit claims, and counts those of the pages that it came to. It goes on
// past a member that fails, and unless toTheEnd is set, stops once there are more than it collects.
func (s *Service) walkLocks(ctx context.Context, walk vod.ClaimWalk, scope lockScope, limit int, toTheEnd bool) (list lockList, count int) {
	list = lockList{Locks: []lockView{}, Problems: []string{}}
	for _, v := range scope.volumes {
		for i := 0; i < len(v.Members) && v.State == vldb.Online && (toTheEnd || !list.More); i++ {
			member := &v.Members[i]
			if scope.query.Member != 0 && scope.query.Member != member.ID {
				continue
			}
			err := walk.Visit(ctx, v, member, scope.query, func(page []cf.FileClaim) bool {
				for _, claim := range page[:min(len(page), limit-len(list.Locks))] {
					list.Locks = append(list.Locks, viewOfLock(s.DB.Map(), v, member.ID, &claim))
				}
				count += len(page)
				list.More = count > limit
				return toTheEnd || !list.More
			})
			if err != nil && len(list.Problems) < cf.MaxProblems {
				list.Problems = append(list.Problems, err.Error())
			}
		}
	}
	list.sort()
	return list, count
}

type listLocksRequest struct {
	Volume string     `json:"volume,omitempty" arg:"[VOLUME]"`
	Client *uint64    `json:"client,omitempty" value:"CLIENT" complete:"client" help:"only those of this client, by its number"`
	Path   value.Path `json:"path,omitempty" value:"PATH" help:"only those on this file, from the volume's root"`
	Limit  *int       `json:"limit,omitempty" value:"N" help:"show at most so many, up to 5000 (default 1000)"`
}

func (s *Service) listLocks(ctx context.Context, r *listLocksRequest) (*lockList, error) {
	limit := defaultLocks
	if r.Limit != nil {
		limit = *r.Limit
	}
	if limit < 1 || limit > maxLocks {
		return nil, vldb.Refuse(vldb.ErrInvalid, "the limit is from 1 to %d, not %d", maxLocks, limit)
	}
	scope, err := s.lockScope(ctx, r.Volume, r.Path, r.Client)
	if err != nil {
		return nil, err
	}
	list, _ := s.walkLocks(ctx, s.VOD.ListClaims(), scope, limit, false)
	return &list, nil
}

type breakLocksRequest struct {
	Lock   string     `json:"lock,omitempty" arg:"[LOCK]"`
	Volume string     `json:"volume,omitempty" value:"VOLUME" help:"the volume of --path, or the only one for --client"`
	Path   value.Path `json:"path,omitempty" value:"PATH" help:"all locks on this file, from the volume's root"`
	Client *uint64    `json:"client,omitempty" value:"CLIENT" complete:"client" help:"all locks of this client, by its number"`
	Confirmation
}

func (s *Service) scopeToBreak(ctx context.Context, r *breakLocksRequest) (lockScope, error) {
	switch filtered := r.Path != "" || r.Client != nil; {
	case r.Lock == "" && filtered:
		return s.lockScope(ctx, r.Volume, r.Path, r.Client)
	case r.Lock != "" && !filtered && r.Volume == "":
		return s.scopeOfLock(r.Lock)
	default:
		return lockScope{}, vldb.Refuse(vldb.ErrInvalid, "say what to break: either one lock as `sheaf lock list` shows it, or --client, or --volume and --path")
	}
}

func (s *Service) breakLocks(ctx context.Context, r *breakLocksRequest) (*locksBroken, error) {
	scope, err := s.scopeToBreak(ctx, r)
	if err != nil {
		return nil, err
	}
	walk := s.VOD.ListClaims()
	if r.Yes {
		walk = s.VOD.BreakClaims()
	}
	list, count := s.walkLocks(ctx, walk, scope, defaultLocks, true)
	switch {
	case count == 0 && len(list.Problems) > 0:
		return nil, list.Failure()
	case count == 0:
		return nil, vldb.Refuse(vldb.ErrNotFound, "no such lock is held: `sheaf lock list` shows those that are")
	case !r.Yes && count == 1:
		return nil, Question(fmt.Sprintf("Break %s? Its holder may go on as if it had it, and damage the file.", &list.Locks[0]))
	case !r.Yes:
		return nil, Question(fmt.Sprintf("Break %d locks, among them %s? Their holders may go on as if they had them, and damage the files.", count, &list.Locks[0]))
	}
	for _, l := range list.Locks {
		s.Log.Info("broke a lock", "lock", l.ID, "kind", l.Kind, "path", plain.Line(l.file()), "client", l.Client, "address", l.Address)
	}
	return &locksBroken{count, list}, nil
}
