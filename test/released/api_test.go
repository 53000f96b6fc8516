package released

import (
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
)

const module = "github.com/psyncd/psyncd/"

var publicPackages = []string{module + "rdbstream", module + "replstream", module + "backlog", module + "proxy"}

func TestGoAPI(t *testing.T) {
	t.Parallel()
	a := api{names: map[*types.TypeName]string{}, open: map[*types.Named]bool{}}
	objects := exportedObjects(t)
	// A type's own name beats that of an alias.
	for _, aliases := range []bool{false, true} {
		for _, object := range objects {
			typeName, isType := object.(*types.TypeName)
			named, isNamed := types.Unalias(object.Type()).(*types.Named)
			if isType && isNamed && typeName.IsAlias() == aliases && ours(named) && a.names[named.Obj()] == "" {
				a.names[named.Obj()] = qualified(object)
			}
		}
	}
	for _, object := range objects {
		a.describe(object)
	}
	hold(t, "api", a.facts)
}

// exportedObjects reads the compiler's own description of the public packages.
func exportedObjects(t *testing.T) (objects []types.Object) {
	list := exec.Command("go", append([]string{"list", "-buildvcs=false", "-export", "-f", "{{.ImportPath}} {{.Export}}"}, publicPackages...)...)
	list.Stderr = t.Output()
	out, err := list.Output()
	must(t, err)
	files := map[string]string{}
	for line := range strings.Lines(string(out)) {
		path, file, _ := strings.Cut(strings.TrimSpace(line), " ")
		files[path] = file
	}
	compiled := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(files[path]) })
	for _, path := range publicPackages {
		pkg, err := compiled.Import(path)
		must(t, err)
		for _, name := range pkg.Scope().Names() {
			if token.IsExported(name) {
				objects = append(objects, pkg.Scope().Lookup(name))
			}
		}
	}
	return objects
}

// api lists what a caller can rely on. It leaves out what a caller cannot tell,
// such as the names of parameters and the package that defines an aliased type.
type api struct {
	// names has the name by which callers know each of the module's types.
	names map[*types.TypeName]string
	// member is being spelled. A type that callers cannot name is listed under each member that leads to it.
	member string
	// open has the types being described, since they may refer to themselves.
	open  map[*types.Named]bool
	facts []string
}

func qualified(object types.Object) string { return object.Pkg().Name() + "." + object.Name() }

func ours(named *types.Named) bool {
	return named.Obj().Pkg() != nil && strings.HasPrefix(named.Obj().Pkg().Path(), module)
}

func (a *api) add(member, kind string, typ types.Type) {
	outer := a.member
	a.member = member
	fact := member + ": " + kind + " " + a.spell(typ)
	a.member, a.facts = outer, append(a.facts, fact)
}

func (a *api) describe(object types.Object) {
	name := qualified(object)
	switch object := object.(type) {
	case *types.Const:
		a.add(name, "const "+object.Val().ExactString(), object.Type())
	case *types.Var:
		a.add(name, "var", object.Type())
	case *types.Func:
		a.add(name, "function", object.Type())
	case *types.TypeName:
		if named, ok := types.Unalias(object.Type()).(*types.Named); ok && a.names[named.Obj()] == name {
			a.describeType(name, named)
		} else {
			a.add(name, "alias of", object.Type())
		}
	}
}

// describeType lists a type's fields and methods, also the promoted ones.
func (a *api) describeType(name string, named *types.Named) {
	if a.open[named] {
		return
	}
	a.open[named] = true
	defer delete(a.open, named)
	if _, isStruct := named.Underlying().(*types.Struct); isStruct {
		a.facts = append(a.facts, name+": struct")
	} else {
		// An interface is one fact, because a new method breaks those who implement it.
		a.add(name, "type", named.Underlying())
	}
	for _, candidate := range fieldNames(named, map[types.Type]bool{}) {
		found, _, _ := types.LookupFieldOrMethod(named, true, nil, candidate)
		if field, ok := found.(*types.Var); ok {
			a.add(name+"."+candidate, "field", field.Type())
		}
	}
	for receiver, typ := range map[string]types.Type{"value": named, "pointer": types.NewPointer(named)} {
		for method := range types.NewMethodSet(typ).Methods() {
			if method.Obj().Exported() {
				a.add(name+"."+method.Obj().Name(), receiver+" method", method.Type())
			}
		}
	}
}

// fieldNames lists the exported fields of a struct and of all that it embeds.
func fieldNames(typ types.Type, seen map[types.Type]bool) (names []string) {
	if pointer, ok := typ.Underlying().(*types.Pointer); ok {
		typ = pointer.Elem()
	}
	fields, ok := typ.Underlying().(*types.Struct)
	if !ok || seen[fields] {
		return nil
	}
	seen[fields] = true
	for field := range fields.Fields() {
		if field.Exported() {
			names = append(names, field.Name())
		}
		if field.Embedded() {
			names = append(names, fieldNames(field.Type(), seen)...)
		}
	}
	return names
}

// spell writes a type, and describes the types in it that callers cannot name.
func (a *api) spell(typ types.Type) string {
	switch typ := types.Unalias(typ).(type) {
	case *types.Named:
		name := typ.Obj().Name()
		switch {
		case a.names[typ.Obj()] != "":
			name = a.names[typ.Obj()]
		case ours(typ):
			name = "hidden"
			a.describeType(a.member, typ)
		case typ.Obj().Pkg() != nil:
			name = typ.Obj().Pkg().Path() + "." + name
		}
		if typ.TypeArgs().Len() > 0 {
			name += "[" + a.spellAll(slices.Collect(typ.TypeArgs().Types())) + "]"
		}
		return name
	case *types.Pointer:
		return "*" + a.spell(typ.Elem())
	case *types.Slice:
		return "[]" + a.spell(typ.Elem())
	case *types.Array:
		return fmt.Sprintf("[%d]%s", typ.Len(), a.spell(typ.Elem()))
	case *types.Map:
		return fmt.Sprintf("map[%s]%s", a.spell(typ.Key()), a.spell(typ.Elem()))
	case *types.Chan:
		return map[types.ChanDir]string{types.SendRecv: "chan ", types.SendOnly: "chan<- ", types.RecvOnly: "<-chan "}[typ.Dir()] + a.spell(typ.Elem())
	case *types.Signature:
		params := a.spellTuple(typ.Params())
		if typ.Variadic() {
			params += "..."
		}
		return strings.TrimSuffix(fmt.Sprintf("func(%s) (%s)", params, a.spellTuple(typ.Results())), " ()")
	case *types.Interface:
		var methods []string
		for method := range typ.Methods() {
			methods = append(methods, method.Name()+" "+a.spell(method.Type()))
		}
		return "interface{" + strings.Join(methods, "; ") + "}"
	default:
		return typ.String()
	}
}

func (a *api) spellTuple(tuple *types.Tuple) string {
	var list []types.Type
	for v := range tuple.Variables() {
		list = append(list, v.Type())
	}
	return a.spellAll(list)
}

func (a *api) spellAll(list []types.Type) string {
	var spellings []string
	for _, typ := range list {
		spellings = append(spellings, a.spell(typ))
	}
	return strings.Join(spellings, ", ")
}
