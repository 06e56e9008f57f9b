package vod

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

// A walk gives the files of a tree its id from the top down, while clients work.
//
// A directory is recorded in the job's frontier, by its id, before it is marked, and leaves that only
// when it has been listed since. So neither a rename nor a crash hides a marked directory. What is created
// in one inherits the mark. Members rename nothing between directories of different trees, and nothing
// unmarked within a tree, so a name that lacks the mark stays where the listing will find it.
//
// Unmarking has no such help. What it misses shows in the usage of the retired id, and a sweep looks for that.

const (
	// A round ends with a command, after at most so many directories and about so many names.
	roundDirs  = 64
	roundNames = 4096
	pageNames  = 512
	// walkTurn is how long a walk goes on before it makes room for other jobs.
	walkTurn = 5 * time.Second
	// maxSweeps bounds the chase after files that clients keep moving.
	maxSweeps = 3
)

// administrator passes every permission and label.
var administrator = cf.Credentials{Admin: true}

// walker takes one walk through one round.
type walker struct {
	*worker
	volume *vldb.Volume
	vldb.TreeWalk
	problem string
	moves   []move
}

// move is the files that are to go from one tree to another.
type move struct {
	from, to cf.TreeID
	files    []cf.Attr
}

// tendTrees ends when the VLDB ends its job, with the last walk.
func (w *worker) tendTrees() error {
	for end := w.config.Sched.Now() + walkTurn; w.check() == nil && w.config.Sched.Now() < end; {
		v, err := w.onlineVolume(w.job.Volumes[0])
		if err != nil {
			return errPaused
		}
		if v.Restored.Underway {
			return unavailable("volume %q is being restored", v.Name)
		}
		k := &walker{worker: w, volume: v}
		if v.Wants(w.job.Walk) {
			k.TreeWalk = *w.job.Walk
			err = k.round()
		} else {
			err = k.begin()
		}
		if err != nil {
			return w.nameMissing(w.ctx, v, err)
		}
		if err := w.commit(&vldb.RecordWalk{Claim: w.claim(), Walk: k.TreeWalk, Step: k.step(), Problem: k.problem}); errors.Is(err, vldb.ErrInvalid) {
			return err
		} else if err != nil {
			break
		}
	}
	return errPaused
}

func (k *walker) step() string {
	doing := "looking for files of removed trees"
	switch k.Kind {
	case vldb.MarkTree:
		doing = fmt.Sprintf("marking %q", k.volume.Quotas.Rule(vldb.TreeKey(k.Tree)).Tree.Path)
	case vldb.UnmarkTree:
		doing = fmt.Sprintf("unmarking tree %d", k.Tree)
	case vldb.SweepStrays:
	}
	return fmt.Sprintf("%s: %d names so far", doing, k.Seen)
}

// begin picks the next walk. Old ids go first, since members hold still only what has no id.
func (k *walker) begin() (err error) {
	switch q := &k.volume.Quotas; {
	case len(q.Retiring) > 0:
		k.TreeWalk = vldb.TreeWalk{Kind: vldb.UnmarkTree, Tree: q.Retiring[0].ID, Top: q.Retiring[0].Top}
	case q.Strays:
		k.TreeWalk = vldb.TreeWalk{Kind: vldb.SweepStrays}
		err = k.aimAtStrays()
	case q.Unmarked() != nil:
		k.TreeWalk = vldb.TreeWalk{Kind: vldb.MarkTree, Tree: cf.TreeID(q.Unmarked().Key.ID)}
		err = k.findTop(q.Unmarked().Tree)
	default:
		return errPaused // its map is newer than its job
	}
	if k.Era = k.volume.Restored.Era; k.Top != (cf.FileID{}) && k.problem == "" {
		k.Frontier = []vldb.Unlisted{{Inode: k.Top.Inode, Uniquifier: k.Top.Uniquifier}}
	}
	return err
}

// aimAtStrays makes the root the top of the walk if a retired id has any usage.
func (k *walker) aimAtStrays() error {
	k.Top = cf.FileID{}
	for query := (cf.QuotaQuery{From: vldb.TreeKey(0), Limit: cf.MaxQuotaRows}); ; {
		page, err := k.QuotaUsage(k.ctx, k.volume, query, awaitPatience)
		switch {
		case err != nil:
			return err
		case !page.Counted:
			return fmt.Errorf("the files of volume %q are being counted", k.volume.Name)
		case slices.ContainsFunc(page.Rows, func(u cf.QuotaUsage) bool { return k.isRetired(cf.TreeID(u.Key.ID)) }):
			k.Top = cf.Root
			return nil
		case !page.More:
			return nil
		}
		query.From = page.Next
	}
}

// isRetired leaves alone the ids that are newer than this map.
func (k *walker) isRetired(id cf.TreeID) bool {
	return id != 0 && id <= k.volume.Quotas.LastTree && !k.volume.Quotas.HasTree(id)
}

// findTop goes by the path if a restore has taken the directory away. A configuration file's is made if it is missing.
func (k *walker) findTop(tree *vldb.QuotaTree) error {
	k.Top = tree.Top
	top, err := cf.Attr{}, error(cf.ErrStale)
	if tree.Top != (cf.FileID{}) {
		top, err = k.stat(k.ctx, k.volume, tree.Top)
	}
	if errors.Is(err, cf.ErrStale) {
		top, err = k.descend(k.ctx, k.volume, tree.Path, tree.Top == cf.FileID{})
	}
	switch {
	case errors.Is(err, cf.ErrNotFound):
		k.problem = "its directory does not exist"
	case errors.Is(err, cf.ErrNotDir):
		k.problem = "its path is not that of a directory"
	case errors.Is(err, cf.ErrNoSpace), errors.Is(err, cf.ErrQuota):
		k.problem = "its directory could not be made: " + err.Error()
	case err != nil:
		return err
	case top.Tree != k.Tree && k.volume.Quotas.HasTree(top.Tree):
		k.problem = "its directory belongs to another tree"
	default:
		k.Top = top.ID
	}
	return nil
}

// round marks and lists some directories from the end of the frontier.
func (k *walker) round() error {
	rest := k.Frontier[:max(0, len(k.Frontier)-roundDirs)]
	taken := slices.Clone(k.Frontier[len(rest):])
	trees := make([]cf.TreeID, len(taken))
	for i := len(taken) - 1; i >= 0; i-- {
		wanted, err := k.enter(taken[i].Dir(), &trees[i])
		if err != nil {
			return err
		}
		if !wanted {
			taken, trees = slices.Delete(taken, i, i+1), slices.Delete(trees, i, i+1)
		}
	}
	if err := k.flush(); err != nil {
		return err
	}
	// The fuller the frontier, the fewer directories a round adds. At last it goes down one at a time.
	room, found := max(1, (vldb.MaxFrontier/2-len(k.Frontier))/8), []vldb.Unlisted(nil)
	for until := k.Seen + roundNames; len(taken) > 0 && len(found) < room && k.Seen < until; {
		last := len(taken) - 1
		done, err := k.list(&taken[last], trees[last], &found, room)
		if err != nil {
			return err
		}
		if done {
			taken = taken[:last]
		}
	}
	if err := k.flush(); err != nil {
		return err
	}
	if k.Frontier = slices.Concat(rest, taken, found); len(k.Frontier) > vldb.MaxFrontier {
		k.Frontier, k.problem = nil, "its directories are nested too deeply, so some files do not count"
	}
	if len(k.Frontier) == 0 && k.Kind == vldb.SweepStrays && k.Changed > 0 && k.Pass+1 < maxSweeps {
		k.Pass, k.Changed = k.Pass+1, 0
		if err := k.aimAtStrays(); err != nil || k.Top != cf.Root {
			return err
		}
		k.Frontier = []vldb.Unlisted{{Inode: cf.Root.Inode, Uniquifier: cf.Root.Uniquifier}}
	}
	return nil
}

// enter has a directory's id changed, and gives the one that it and its files are to have.
func (k *walker) enter(id cf.FileID, tree *cf.TreeID) (wanted bool, err error) {
	dir, err := k.stat(k.ctx, k.volume, id)
	if err != nil {
		return false, unlessGone(err)
	}
	// A crash may have left the parts of a directory with the usual old id, and its home with the new.
	usual := k.Tree
	switch *tree = dir.Tree; {
	case k.Kind == vldb.MarkTree && dir.Tree != k.Tree && !k.changes(dir.Tree):
		return false, nil
	case k.Kind == vldb.MarkTree:
		usual, *tree = 0, k.Tree
	case k.changes(dir.Tree):
		parent, err := k.child(k.ctx, k.volume, id, []byte(".."))
		if err != nil {
			return false, unlessGone(err)
		}
		if *tree = parent.Tree; !k.volume.Quotas.HasTree(parent.Tree) {
			*tree = 0
		}
	}
	if k.Kind != vldb.SweepStrays {
		k.plan(usual, *tree, &dir)
	}
	if dir.Tree != usual && k.changes(dir.Tree) {
		k.plan(dir.Tree, *tree, &dir)
	}
	return true, nil
}

// changes reports whether the walk replaces an id. A file that another tree has, by a hard link, stays there.
func (k *walker) changes(id cf.TreeID) bool {
	switch k.Kind {
	case vldb.MarkTree:
		return id == 0 || k.isRetired(id)
	case vldb.UnmarkTree:
		return id == k.Tree
	default:
		return k.isRetired(id)
	}
}

// list takes one page of a directory, or as much of it as leaves room for the directories in it.
func (k *walker) list(at *vldb.Unlisted, tree cf.TreeID, found *[]vldb.Unlisted, room int) (done bool, err error) {
	var page cf.Listing
	if err := k.router.Persist(awaitPatience, k.ctx.Done(), func() error {
		query := cf.Page{After: max(at.After, cf.FirstKey-1), Budget: cf.MaxIO, EntryCost: cf.MaxIO / pageNames, WithAttrs: true}
		return k.router.ReadDir(k.volume, &cf.Call{Caller: administrator}, at.Dir(), query, &page)
	}); err != nil {
		return true, unlessGone(err)
	}
	for i := range page.Entries {
		if len(*found) == room {
			return false, nil
		}
		switch file := &page.Entries[i].Attr; {
		case !file.Valid(): // it is damaged, which is for `volume check` to say
		case file.Type != cf.Directory && k.changes(file.Tree):
			k.plan(file.Tree, tree, file)
		case file.Type == cf.Directory && (k.changes(file.Tree) || file.Tree == k.Tree || k.Kind == vldb.SweepStrays):
			*found = append(*found, vldb.Unlisted{Inode: file.ID.Inode, Uniquifier: file.ID.Uniquifier})
		}
		at.After = page.Entries[i].Cookie
		k.Seen++
	}
	return page.EOF || len(page.Entries) == 0, nil
}

func (k *walker) plan(from, to cf.TreeID, file *cf.Attr) {
	i := slices.IndexFunc(k.moves, func(m move) bool { return m.from == from && m.to == to })
	if i < 0 {
		i, k.moves = len(k.moves), append(k.moves, move{from: from, to: to})
	}
	k.moves[i].files = append(k.moves[i].files, *file)
}

func (k *walker) flush() error {
	for ; len(k.moves) > 0; k.moves = k.moves[1:] {
		if err := k.check(); err != nil {
			return err
		}
		if err := k.router.Persist(awaitPatience, k.ctx.Done(), func() error {
			changed, err := k.router.SetTree(k.ctx, k.volume, k.Era, k.moves[0].from, k.moves[0].to, k.moves[0].files)
			k.Changed += uint64(changed)
			return err
		}); err != nil {
			return err
		}
	}
	return nil
}
