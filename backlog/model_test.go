package backlog

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync"

	"github.com/psyncd/psyncd/backlog/internal/files"
	"github.com/psyncd/psyncd/replstream"
)

// model is the truth that a store is held against: what each master, known by
// its id, has sent or will send, and every snapshot.
type model struct {
	mu      sync.Mutex
	random  *rand.ChaCha8
	streams map[replstream.ID]*modelStream
	dumps   map[string]modelDump // by Snapshot.Source
}

type modelStream struct {
	data []byte
	// units are the boundaries; data begins at the first.
	units []files.Mark
}

type modelDump struct {
	at   replstream.Position
	data []byte
}

func newModel() *model {
	return &model{random: rand.NewChaCha8([32]byte{}), streams: map[replstream.ID]*modelStream{}, dumps: map[string]modelDump{}}
}

// clone returns a model whose future is its own.
func (m *model) clone() *model {
	c := newModel()
	c.dumps = maps.Clone(m.dumps)
	for id, s := range m.streams {
		c.streams[id] = &modelStream{slices.Clip(s.data), slices.Clip(s.units)}
	}
	return c
}

func (m *model) noise(n int) []byte {
	p := make([]byte, n)
	_, _ = m.random.Read(p) // never fails
	return p
}

func (s *modelStream) unitAt(offset Offset) (int, bool) {
	return slices.BinarySearchFunc(s.units, offset, func(m files.Mark, o Offset) int { return cmp.Compare(m.Offset, o) })
}

// between returns (from, to], or nil if the stream lacks any of it.
func (s *modelStream) between(from, to Offset) []byte {
	if s == nil || from < s.units[0].Offset || from > to || int(to-s.units[0].Offset) > len(s.data) {
		return nil
	}
	return s.data[from-s.units[0].Offset : to-s.units[0].Offset]
}

func (m *model) between(id replstream.ID, from, to Offset) []byte {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.streams[id].between(from, to)
}

func (m *model) add(s *modelStream) replstream.ID {
	id := replstream.ID(fmt.Sprintf("%040x", len(m.streams)+1))
	m.streams[id] = s
	return id
}

// begin makes a master that is related to no other.
func (m *model) begin(at files.Mark) replstream.ID {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.add(&modelStream{data: []byte{}, units: []files.Mark{at}})
}

// promote makes a master that shares another's stream up to a boundary.
func (m *model) promote(at replstream.Position) replstream.Position {
	m.mu.Lock()
	defer m.mu.Unlock()
	s := m.streams[at.ID]
	i, _ := s.unitAt(at.Offset)
	at.ID = m.add(&modelStream{slices.Clip(s.between(s.units[0].Offset, at.Offset)), slices.Clip(s.units[:i+1])})
	return at
}

// next returns the n units after a boundary. New ones get values of that size.
func (m *model) next(from replstream.Position, n, size int) ([]byte, files.Mark) {
	m.mu.Lock()
	defer m.mu.Unlock()
	s := m.streams[from.ID]
	i, _ := s.unitAt(from.Offset)
	for len(s.units) <= i+n {
		db := int(m.random.Uint64() % 16)
		s.data = replstream.AppendRequest(s.data, "MULTI")
		s.data = replstream.AppendRequest(s.data, "SELECT", strconv.Itoa(db))
		s.data = replstream.AppendRequest(s.data, "SET", "k", string(m.noise(size)))
		s.data = replstream.AppendRequest(s.data, "EXEC")
		s.units = append(s.units, files.Mark{Offset: s.units[0].Offset.Add(len(s.data)), DB: db})
	}
	return s.between(from.Offset, s.units[i+n].Offset), s.units[i+n]
}

// back returns the boundary n units before another, or the first.
func (m *model) back(from replstream.Position, n int) files.Mark {
	m.mu.Lock()
	defer m.mu.Unlock()
	i, _ := m.streams[from.ID].unitAt(from.Offset)
	return m.streams[from.ID].units[max(0, i-n)]
}

func (m *model) dump(at replstream.Position, size int) (source string, data []byte) {
	m.mu.Lock()
	defer m.mu.Unlock()
	source, data = strconv.Itoa(len(m.dumps)), m.noise(size)
	m.dumps[source] = modelDump{at, data}
	return source, data
}

// agrees returns an error unless all that a State claims is true.
func (m *model) agrees(st State) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	s := m.streams[st.ID]
	if s == nil {
		if st.ID != "" || st.End != 0 || st.Snapshot != nil {
			return fmt.Errorf("no master has the history %+v", st.History)
		}
		return nil
	}
	if i, ok := s.unitAt(st.End); !ok || s.units[i].DB != st.DB || st.Start > st.End {
		return fmt.Errorf("(%d, %d] with db %d does not end at a boundary", st.Start, st.End, st.DB)
	}
	same := slices.Clone(st.Earlier)
	if st.Snapshot != nil {
		at := m.dumps[st.Snapshot.Source].at
		if at.Offset != st.Snapshot.Offset || at.Offset < st.Start || at.Offset > st.End {
			return fmt.Errorf("(%d, %d] does not follow on from %+v, taken at %d", st.Start, st.End, st.Snapshot, at.Offset)
		}
		same = append(same, at)
	}
	for _, p := range same {
		from := s.units[0].Offset
		if ours := s.between(from, p.Offset); ours == nil || !bytes.Equal(ours, m.streams[p.ID].between(from, p.Offset)) {
			return fmt.Errorf("%s is not the stream of %s up to %d", st.ID, p.ID, p.Offset)
		}
	}
	return nil
}

var errWrongBytes = errors.New("a Reader yielded wrong bytes")

// follower holds each byte of a Reader against the model.
type follower struct {
	*Reader
	m    *model
	dump []byte // what is left of the snapshot
}

func (m *model) follow(r *Reader) *follower {
	m.mu.Lock()
	defer m.mu.Unlock()
	f := &follower{Reader: r, m: m}
	if r.Snapshot != nil {
		f.dump = m.dumps[r.Snapshot.Source].data
	}
	return f
}

func (f *follower) read(buf []byte) error {
	from := f.Offset()
	n, err := f.Read(buf)
	want := f.m.between(f.ID, from, from.Add(n))
	if len(f.dump) > 0 {
		want, f.dump = f.dump[:min(n, len(f.dump))], f.dump[min(n, len(f.dump)):]
	}
	if !bytes.Equal(buf[:n], want) {
		return fmt.Errorf("%w: %d of them, after offset %d of %s", errWrongBytes, n, from, f.ID)
	}
	return err
}

// drain reads all there is.
func (f *follower) drain() (err error) {
	for buf := make([]byte, 4096); err == nil; {
		err = f.read(buf)
	}
	if err == io.EOF && len(f.dump) == 0 { //nolint:errorlint // only the bare one means "none yet"
		return nil
	}
	return err
}

// served returns an error unless a store at rest yields all that it claims, and all of it is true.
func (m *model) served(s *Store) error {
	st := s.State()
	if err := m.agrees(st); err != nil || st.ID == "" {
		return err
	}
	all := func(want Offset, r *Reader, err error) error {
		if err != nil {
			return err
		}
		defer r.Close()
		if err = m.follow(r).drain(); err == nil && r.Offset() != want {
			return fmt.Errorf("a Reader ended at %d, not at %d", r.Offset(), want)
		}
		return err
	}
	r, err := s.Resume(replstream.Position{ID: st.ID, Offset: st.Start})
	if err = all(st.End, r, err); err != nil || st.Snapshot == nil {
		return err
	}
	r, err = s.Full(false)
	return all(st.Snapshot.Offset, r, err)
}
