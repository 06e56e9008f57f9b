package cf

import (
	"context"
	"time"
)

// FileRef names a live file in the cluster.
type FileRef struct {
	Volume VolumeID `json:"volume"`
	File   FileID   `json:"file"`
}

// Holders is what a file's home asks of an N-blade, which alone knows the leases and
// the plain opens of its clients. No answer waits for a client, except that of Peek.
type Holders interface {
	Openers(ctx context.Context, query OpenQuery) (Openers, error)
	// OpenFiles returns a page of the files that clients have open in a volume.
	OpenFiles(ctx context.Context, query OpenFilesQuery) (OpenFiles, error)
	// Contest ends those of some clients whose leases have run out. It returns for each
	// holder whether its claims are void, for that reason or any other.
	Contest(ctx context.Context, holders []Holder) ([]bool, error)
	// Recall asks for a delegation back, and can be repeated. It reports true once the
	// client does not have it, which after one lease is so whatever the client does.
	Recall(ctx context.Context, held Held) (released bool, err error)
	// Peek asks the holder of a write delegation what it has made of the file.
	Peek(ctx context.Context, held Held) (Peeked, error)
	// Broken says that an administrator has taken a claim away.
	Broken(ctx context.Context, held Held) error
	// Freed answers Stake.Watcher.
	Freed(ctx context.Context, file FileRef) error
}

// OpenQuery asks how a file is open.
type OpenQuery struct {
	FileRef
	Except ClientID `json:"except"`
	// Contest is the uses for which an expired client is ended, in place of being counted.
	Contest Use `json:"contest"`
}

// Openers is the answer to an OpenQuery.
type Openers struct {
	Use Use `json:"use"`
	// Doubt says that some client may have opens that no N-blade knows of yet.
	Doubt bool `json:"doubt"`
}

// OpenFilesQuery starts with a From of zero.
type OpenFilesQuery struct {
	Volume VolumeID `json:"volume"`
	From   int      `json:"from"`
}

// OpenFiles is a page. All pages together have each file that was open throughout.
type OpenFiles struct {
	Inodes []uint64 `json:"inodes"`
	Doubt  bool     `json:"doubt"` // as in Openers
	Next   int      `json:"next"`  // zero at the end
}

// Held is a claim and its file.
type Held struct {
	FileRef
	Claim Claim `json:"claim"`
}

// Peeked is a file as the holder of its write delegation has it.
type Peeked struct {
	Modified bool   `json:"modified"` // it has changes that it has not sent
	Size     uint64 `json:"size"`
}

// HolderFabric reaches the N-blades of a cluster.
type HolderFabric interface {
	// Holders answers ErrUnavailable for a node that cannot be reached, or has no N-blade.
	Holders(node NodeID) Holders
}

const (
	askOpeners   Method[OpenQuery, Openers]        = "holders.openers"
	askOpenFiles Method[OpenFilesQuery, OpenFiles] = "holders.open-files"
	contest      Method[[]Holder, []bool]          = "holders.contest"
	recall       Method[Held, bool]                = "holders.recall"
	peek         Method[Held, Peeked]              = "holders.peek"
	broken       Method[Held, struct{}]            = "holders.broken"
	freed        Method[FileRef, struct{}]         = "holders.freed"

	// holderTimeout is short, because a client waits meanwhile, and no answer is a safe one.
	holderTimeout = time.Second
)

// AttachHolders offers this node's N-blade to all nodes.
func (s *Switch) AttachHolders(h Holders) {
	if s.holders.Store(&h); s.network == nil {
		return
	}
	offer(s.control, askOpeners, h.Openers)
	offer(s.control, askOpenFiles, h.OpenFiles)
	offer(s.control, contest, h.Contest)
	offer(s.control, recall, h.Recall)
	offer(s.control, peek, h.Peek)
	offerAction(s.control, broken, h.Broken)
	offerAction(s.control, freed, h.Freed)
}

// Holders implements HolderFabric.
func (s *Switch) Holders(node NodeID) Holders {
	if local := s.holders.Load(); node == s.self && local != nil {
		return *local
	}
	return remoteHolders{node, s.control}
}

type remoteHolders struct {
	node    NodeID
	control *Control
}

func (r remoteHolders) Openers(ctx context.Context, query OpenQuery) (Openers, error) {
	return askOpeners.Ask(ctx, r.control, r.node, holderTimeout, query)
}

func (r remoteHolders) OpenFiles(ctx context.Context, query OpenFilesQuery) (OpenFiles, error) {
	return askOpenFiles.Ask(ctx, r.control, r.node, inspectTimeout, query)
}

func (r remoteHolders) Contest(ctx context.Context, holders []Holder) ([]bool, error) {
	return contest.Ask(ctx, r.control, r.node, holderTimeout, holders)
}

func (r remoteHolders) Recall(ctx context.Context, held Held) (bool, error) {
	return recall.Ask(ctx, r.control, r.node, holderTimeout, held)
}

func (r remoteHolders) Peek(ctx context.Context, held Held) (Peeked, error) {
	return peek.Ask(ctx, r.control, r.node, inspectTimeout, held)
}

func (r remoteHolders) Broken(ctx context.Context, held Held) error {
	_, err := broken.Ask(ctx, r.control, r.node, holderTimeout, held)
	return err
}

func (r remoteHolders) Freed(ctx context.Context, file FileRef) error {
	_, err := freed.Ask(ctx, r.control, r.node, holderTimeout, file)
	return err
}
