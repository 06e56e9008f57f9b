package vldb

import (
	"bytes"
	"math"
	"slices"

	"github.com/sheafnas/sheaf/cf"
)

// A file counts for the tree whose id it has. The map says which trees lack their marks and which
// ids are to go, and each volume has at most one job, which runs until there is neither.

// maxTreeID is the highest of RQUOTA's signed ids.
const maxTreeID = math.MaxInt32

// QuotaTree is the directory of a tree's rule.
type QuotaTree struct {
	Path []byte    `json:"path"` // as of the last command: the tree follows its top directory through renames
	Top  cf.FileID `json:"top"`  // zero until the job has found or made it
	// Marked says that the job is through with it. Snapshots after Since have its marks, and those up to Began have none.
	Marked  bool          `json:"marked,omitzero"`
	Began   cf.SnapshotID `json:"began,omitzero"`
	Since   cf.SnapshotID `json:"since,omitzero"`
	Problem string        `json:"problem,omitzero"` // why the job could not mark it
}

// RetiredTree is a tree that has lost its rule, and still has its marks.
type RetiredTree struct {
	ID  cf.TreeID `json:"id"`
	Top cf.FileID `json:"top"`
}

// TreeKey returns the key of a tree's quota.
func TreeKey(id cf.TreeID) cf.QuotaKey { return cf.QuotaKey{Kind: cf.TreeQuota, ID: uint32(id)} }

// HasTree reports whether an id is that of a tree with a rule.
func (q *Quotas) HasTree(id cf.TreeID) bool { return id != 0 && q.Rule(TreeKey(id)) != nil }

// TreeAt returns the rule of the tree that was set at a path, in the form of TreePath, or nil.
func (q *Quotas) TreeAt(path []byte) *QuotaRule {
	return q.findTree(func(t *QuotaTree) bool { return bytes.Equal(t.Path, path) })
}

// TreeWithTop returns the rule of the tree that begins at a directory, or nil.
func (q *Quotas) TreeWithTop(dir cf.FileID) *QuotaRule {
	return q.findTree(func(t *QuotaTree) bool { return t.Top == dir && dir != cf.FileID{} })
}

// Unmarked returns the rule of the oldest tree that waits for its marks, or nil.
func (q *Quotas) Unmarked() *QuotaRule {
	return q.findTree(func(t *QuotaTree) bool { return !t.Marked })
}

func (q *Quotas) findTree(wanted func(*QuotaTree) bool) *QuotaRule {
	for _, rule := range q.RulesOf(cf.TreeQuota) {
		if wanted(rule.Tree) {
			return rule
		}
	}
	return nil
}

// walksDue counts what the volume's job has yet to do.
func (q *Quotas) walksDue() int {
	due := len(q.Retiring)
	for _, rule := range q.RulesOf(cf.TreeQuota) {
		if !rule.Tree.Marked {
			due++
		}
	}
	if q.Strays {
		due++
	}
	return due
}

// TreePath returns the one form of a directory's path from the volume's root, and its names.
func TreePath(path []byte) (clean []byte, names [][]byte, err error) {
	if len(path) == 0 || len(path) >= MaxTreePath {
		return nil, nil, Refuse(ErrInvalid, "the path of a tree has between 1 and %d bytes, not %d", MaxTreePath-1, len(path))
	}
	names = bytes.FieldsFunc(path, func(r rune) bool { return r == '/' })
	if clean = append([]byte("/"), bytes.Join(names, []byte("/"))...); len(names) > 0 {
		_, err = SplitPath(clean)
	}
	return clean, names, err
}

// Encloses reports whether one path, in the form of TreePath, is above another.
func Encloses(outer, inner []byte) bool {
	return len(inner) > len(outer) && bytes.HasPrefix(inner, outer) && (len(outer) == 1 || inner[len(outer)] == '/')
}

// SetTreeQuota changes the limits and the path of a tree, or adds one under the next id.
type SetTreeQuota struct {
	Author
	Volume cf.VolumeID    `json:"volume"`
	Tree   cf.TreeID      `json:"tree"` // zero to add one
	Path   []byte         `json:"path"`
	Top    cf.FileID      `json:"top"` // of a new one; zero has the job find the directory, or make it
	Limits cf.QuotaLimits `json:"limits"`
	Now    cf.Time        `json:"now"`
}

func (c *SetTreeQuota) apply(m *Map) error {
	v, err := m.editQuotas(c.Volume, c.Author)
	path, _, malformed := TreePath(c.Path)
	if err := firstOf(err, malformed, CheckLimits(c.Limits)); err != nil {
		return err
	}
	q, old := &v.Quotas, v.Quotas.Rule(TreeKey(c.Tree))
	if other := q.TreeAt(path); other != nil && other != old || old == nil && q.TreeWithTop(c.Top) != nil {
		return Refuse(ErrConflict, "%q of volume %q has become a quota tree meanwhile: try again", path, v.Name)
	}
	if old != nil {
		tree := *old.Tree
		tree.Path = path
		q.put(&QuotaRule{Key: old.Key, Limits: c.Limits, Tree: &tree})
		return nil
	}
	switch {
	case c.Tree != 0:
		return Refuse(ErrNotFound, "the quota tree %q of volume %q was removed meanwhile: try again", path, v.Name)
	case len(q.RulesOf(cf.TreeQuota))+len(q.Retiring) >= MaxQuotaTrees:
		return Refuse(ErrConflict, "volume %q has %d quota trees, which is the limit: remove one first", v.Name, MaxQuotaTrees)
	case q.LastTree == maxTreeID:
		return Refuse(ErrConflict, "volume %q has used up its tree ids", v.Name)
	}
	err = m.checkRoomForQuota(v)
	q.LastTree++
	q.put(&QuotaRule{Key: TreeKey(q.LastTree), Limits: c.Limits, Tree: &QuotaTree{Path: path, Top: c.Top, Began: m.Cluster.LastSnapshot}})
	m.tendTrees(v, c.Now)
	return err
}

// rewound returns the quotas for a volume whose files become those of one of its snapshots.
//
// A tree that may have only some of its marks there gets a new id. Members hold still only what has no mark,
// so a client could move a marked directory with unmarked files past a second walk.
func (q Quotas) rewound(to, newest cf.SnapshotID) Quotas {
	q.Strays, q.Retiring = q.Strays || len(q.Retiring) > 0 || to <= q.Swept, nil
	q.Rules = slices.Clone(q.Rules)
	for i, rule := range q.Rules {
		t := rule.Tree
		if t == nil || t.Marked && to > t.Since && t.Problem == "" {
			continue
		}
		again := &QuotaRule{Key: rule.Key, Limits: rule.Limits, Tree: &QuotaTree{Path: t.Path, Top: t.Top, Began: t.Began}}
		if q.Rules[i] = again; to > t.Began && (!t.Marked || to <= t.Since) && q.LastTree < maxTreeID {
			q.LastTree++
			q.Retiring = append(q.Retiring, RetiredTree{ID: cf.TreeID(rule.Key.ID), Top: t.Top})
			again.Key, again.Tree.Began = TreeKey(q.LastTree), newest
		}
	}
	slices.SortFunc(q.Rules, func(a, b *QuotaRule) int { return a.Key.Compare(b.Key) })
	return q
}

// TreeJob returns the job that marks and unmarks a volume's trees, or nil.
func (m *Map) TreeJob(id cf.VolumeID) *Job {
	return newest(m.Jobs, func(j *Job) bool { return j.Kind == QuotaTrees && j.worksOn(id) })
}

// tendTrees sees to it that a volume whose trees need work has its job.
func (m *Map) tendTrees(v *Volume, now cf.Time) {
	due := v.Quotas.walksDue()
	if j := m.TreeJob(v.ID); j == nil && due > 0 {
		m.addJob(&Job{Kind: QuotaTrees, Subject: v.Name, Committed: true, Volumes: []cf.VolumeID{v.ID}}, now)
	} else if j != nil && due > j.Total {
		j, _ = m.editJob(j.ID)
		j.Total = due
	}
}

// WalkKind says what a walk does to the files that it meets.
type WalkKind string

// The kinds. They are stored.
const (
	MarkTree    WalkKind = "mark"
	UnmarkTree  WalkKind = "unmark"
	SweepStrays WalkKind = "sweep" // through the whole volume
)

// MaxFrontier bounds TreeWalk.Frontier.
const MaxFrontier = 1 << 12

// TreeWalk is how far a job has come through one tree.
type TreeWalk struct {
	Kind WalkKind  `json:"kind"`
	Tree cf.TreeID `json:"tree"` // zero in a sweep
	Top  cf.FileID `json:"top"`
	Era  cf.Era    `json:"era"`
	Pass int       `json:"pass"` // the sweeps before this one
	// Frontier is the directories that are not through. The last comes first.
	Frontier []Unlisted `json:"frontier"`
	Seen     uint64     `json:"seen"`
	Changed  uint64     `json:"changed"`
}

// Unlisted is the rest of a directory.
type Unlisted struct {
	Inode      uint64 `json:"i"`
	Uniquifier uint64 `json:"u"`
	After      uint64 `json:"a,omitzero"` // a cookie
}

// Dir returns the directory's id.
func (u Unlisted) Dir() cf.FileID { return cf.FileID{Inode: u.Inode, Uniquifier: u.Uniquifier} }

// Wants reports whether a walk is still of use: its volume has not been restored, nor its tree removed.
func (v *Volume) Wants(w *TreeWalk) bool {
	if w == nil || w.Era != v.Restored.Era {
		return false
	}
	switch q := &v.Quotas; w.Kind {
	case MarkTree:
		return q.HasTree(w.Tree) && !q.Rule(TreeKey(w.Tree)).Tree.Marked
	case UnmarkTree:
		return len(q.Retiring) > 0 && q.Retiring[0].ID == w.Tree
	default:
		return w.Kind == SweepStrays && q.Strays
	}
}

// RecordWalk notes how far a walk has come. An empty frontier ends it, and the last to end ends the job.
type RecordWalk struct {
	Claim
	Walk    TreeWalk `json:"walk"`
	Step    string   `json:"step"`
	Problem string   `json:"problem"` // why a tree is left without its marks
}

func (c *RecordWalk) apply(m *Map) error {
	j, err := m.editClaimedAs(QuotaTrees, c.Claim)
	if err != nil {
		return err
	}
	v, err := m.editOnline(j.Volumes[0])
	switch {
	case err != nil:
		return err
	case !v.Wants(&c.Walk):
		return Refuse(ErrConflict, "the trees of volume %q have changed meanwhile", v.Name)
	case len(c.Walk.Frontier) > MaxFrontier:
		return Refuse(ErrInvalid, "a walk remembers at most %d directories", MaxFrontier)
	}
	q, ended := &v.Quotas, len(c.Walk.Frontier) == 0
	j.Walk, j.Step = &c.Walk, JobText(c.Step)
	switch {
	case c.Walk.Kind == MarkTree:
		rule := *q.Rule(TreeKey(c.Walk.Tree))
		if ended || rule.Tree.Top != c.Walk.Top {
			rule.Tree = &QuotaTree{Path: rule.Tree.Path, Top: c.Walk.Top, Marked: ended, Began: rule.Tree.Began, Since: m.Cluster.LastSnapshot, Problem: JobText(c.Problem)}
			q.put(&rule)
		}
	case ended && c.Walk.Kind == UnmarkTree:
		q.Retiring, q.Strays = q.Retiring[1:], true // hard links and renames may have taken some files out of its reach
	case ended:
		q.Strays, q.Swept = false, m.Cluster.LastSnapshot
	}
	if ended {
		j.Walk = nil
	}
	if q.walksDue() == 0 {
		m.endJob(j, Done, "", c.Now)
	}
	return nil
}
