package cf

import (
	"context"
)

// SnapshotID names one attempt at a snapshot, on all the members that it spans.
// Later attempts have higher ids. Zero stands for the live volume.
type SnapshotID uint32

// MaxSnapshotID leaves the last value to N-blades, for the directories that list snapshots.
const MaxSnapshotID SnapshotID = 1<<32 - 2

// Era counts the restores of a volume. Members work together only within one.
type Era uint32

// Snapshots is what leaders do about snapshots. Any other copy says ErrUnavailable.
// A member's part of a snapshot is its image.
type Snapshots interface {
	// TakeSnapshot has the first volume's MDV lead one attempt. After any error there may be
	// images, which are of no use: ErrInterrupted asks for another attempt under a new id.
	TakeSnapshot(ctx context.Context, order SnapshotOrder) (SnapshotTaken, error)
	// Mark is one step of that attempt, on one member.
	Mark(ctx context.Context, mark Mark) (Marked, error)
	// AwaitMember returns once a member has done what the map asks of it. It would do so
	// by itself within a moment. If its node's map is behind, that is ErrUnavailable after a while.
	AwaitMember(ctx context.Context, goal MemberGoal) error
	// MeasureImages returns the bytes of one copy that deleting each image alone would free.
	MeasureImages(ctx context.Context, images Images) ([]uint64, error)
	// Diff returns the next page of a comparison of two images. A missing one is ErrStale.
	Diff(ctx context.Context, query DiffQuery) (DiffPage, error)
	// RestoreFile returns once every member has its part, and no longer needs the snapshot.
	// ErrTooBig says that the volume would exceed its size, and ErrNoSpace that an aggregate is full.
	RestoreFile(ctx context.Context, op RestoreFile) error
}

// MaxImages bounds the lists in Images, MemberGoal and DropImages.
const MaxImages = 256

// SnapshotOrder asks for one instant across some volumes.
type SnapshotOrder struct {
	ID      SnapshotID  `json:"id"`
	Volumes []VolumeEra `json:"volumes"`
	Pin     PinID       `json:"pin,omitzero"` // in place of an ID, asks for pins in place of images
}

// VolumeEra is a volume as the VOD knows it.
type VolumeEra struct {
	Volume VolumeID `json:"volume"`
	Era    Era      `json:"era"`
}

// SnapshotTaken says that every member has its image, and that all are of one instant.
type SnapshotTaken struct {
	Time  Time     `json:"time"`
	Bytes []uint64 `json:"bytes"` // that the files of each volume took
}

// Step is a part of the protocol. The numbers are on the wire.
type Step uint8

// The steps, in order. Each begins when the last has ended on all members.
const (
	Prime        Step = iota + 1 // work off what would make the hold long, and take a consistency point
	FirstMarker                  // finish, then hold, the operations that leave work for other members
	SecondMarker                 // finish, then hold, every change
	TakeImage
	Release // clear both markers, and fail unless they stood all along
)

// Mark asks a member for a step.
type Mark struct {
	Member   MemberID   `json:"member"`
	Snapshot SnapshotID `json:"snapshot"`
	Era      Era        `json:"era"`
	Step     Step       `json:"step"`
	Hold     Ticket     `json:"hold"` // from the FirstMarker
	Pin      PinID      `json:"pin,omitzero"`
}

// Marked is the answer to a Mark.
type Marked struct {
	Hold  Ticket `json:"hold"`
	Bytes uint64 `json:"bytes"` // that the files of the image take
}

// MemberGoal is a state that a member reaches by following the map.
type MemberGoal struct {
	Member  MemberID     `json:"member"`
	Era     Era          `json:"era"`     // it is in this era or a later one
	Without []SnapshotID `json:"without"` // it has none of these images
}

// Images names some images of a member.
type Images struct {
	Member    MemberID     `json:"member"`
	Snapshots []SnapshotID `json:"snapshots"`
}
