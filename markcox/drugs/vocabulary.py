"""Drug names, as pharmacies in the United States type them."""


def _by_name(names: dict[str, str]) -> dict[str, str]:
    return {name: key for key, listed in names.items() for name in (key, *listed.split())}


# Ingredient: brands and other whole words. Those with no conversion factor are opioids too.
OPIOIDS = _by_name(
    {
        "alfentanil": "alfenta",
        "benzhydrocodone": "apadaz",
        "buprenorphine": "belbuca brixadi bunavail buprenex butrans cassipa probuphine sublocade "
        "suboxone subutex zubsolv",
        "butorphanol": "stadol",
        "codeine": "ascomp cheratussin cocet codaphen emcodeine empracet guaiatussin iophen "
        "tuxarin tuzistra virtussin",
        "diamorphine": "heroin",
        "dihydrocodeine": "dvorah synalgos trezix zerlor",
        "fentanyl": "abstral actiq duragesic fentora ionsys lazanda onsolis sublimaze subsys",
        "hydrocodone": "amacodone anexsia azdone damason dolacet dolagesic duocet hycet hycodan "
        "hycogesic hycomed hycotab hydrocet hydrogesic hydromet hysingla ibudone liquicet lorcet "
        "lortab maxidone norcet norco oncet panacet panasal polygesic procet reprexain stagesic "
        "tussicaps tussigon tussionex vanacet vantrela vapocet vendone verdrocet vicodin "
        "vicoprofen xodol xylon zamicet zohydro zolvit zydone",
        "hydromorphone": "dilaudid exalgo hydrostat palladone",
        "levomethadyl": "orlaam",
        "levorphanol": "dromoran",
        "meperidine": "demerol meperedine mepergan meperitab meprozine pethidine",
        "methadone": "diskets dolophine methadose",
        "morphine": "arymo astramorph avinza duramorph embeda infumorph kadian mitigo "
        "morphabond mscontin msir oramorph rescudose rms roxanol",
        "nalbuphine": "nubain",
        "oliceridine": "olinvyk",
        "opium": "laudanum supprettes",
        "oxycodone": "combunox dazidox endocet endocodone endodan magnacet nalocet narvox oxaydo "
        "oxecta oxycet oxycontin oxydose oxyfast oxyir percocet percodan percolone perloxx "
        "primalev primlev prolate roxicet roxicodone roxilox roxiprin roxybond targin targiniq "
        "troxyca tylox xartemis xolox xtampza",
        "oxymorphone": "numorphan opana",
        "paregoric": "",
        "pentazocine": "talacen talwin",
        "propoxyphene": "balacet bexophene cotanal darvocet darvon dextropropoxyphene dolene "
        "doraphen doxapap doxaphene pronap propacet proproxyphene wygesic",
        "remifentanil": "ultiva",
        "sufentanil": "dsuvia sufenta",
        "tapentadol": "nucynta",
        "tramadol": "conzip qdolo rybix ryzolt seglentis synapryn ultracet ultram",
    }
)
# Names are often cut to fit a field. Each of these begins the name of one drug only, and is
# matched at the start of a word: apomorphine and tiotropium are not opioids.
OPIOID_STEMS = {
    "bupren": "buprenorphine",
    "butorph": "butorphanol",
    "codei": "codeine",
    "dihydrocod": "dihydrocodeine",
    "fentan": "fentanyl",
    "hydrocod": "hydrocodone",
    "hydromor": "hydromorphone",
    "levorph": "levorphanol",
    "meperid": "meperidine",
    "methadon": "methadone",
    "morphin": "morphine",
    "oxycod": "oxycodone",
    "oxymor": "oxymorphone",
    "pentazoc": "pentazocine",
    "propox": "propoxyphene",
    "tapentad": "tapentadol",
    "tramad": "tramadol",
}
# Shorthand that means an opioid only beside its usual partner.
_PARTNER = r"(apap|acetamin\w*|tylenol|asa|aspirin|ibu\w*|butal\w*|prometh\w*|guaif\w*|fiori\w*)"
OPIOID_PHRASES = {
    rf"\b{_PARTNER}\b.*\bcod\b|\bcod\b.*\b{_PARTNER}\b": "codeine",
    r"\b(tylenol|fiorinal|empirin|phenaphen)\W*(#|no\.?)? ?[234]\b(?![.,]?\d| ?(mg|h))": "codeine",
    r"\b(robitussin|guaifenesin|guiatuss) d?a-?c\b": "codeine",
    rf"\bhydroco?\W+{_PARTNER}\b": "hydrocodone",
    rf"\boxy\W+({_PARTNER}|ir|contin)\b": "oxycodone",
    r"\bpanlor\W*(dc|ss)\b": "dihydrocodeine",  # Panlor alone has also been hydrocodone
    r"\b(bancap h\.?c|co-gesic|hy-phen)\b": "hydrocodone",
    r"\b(p[cp]-cap|sk-65|pro pox)\b": "propoxyphene",
    r"\bm\W*s\W*(contin|er|ir|o4)\b": "morphine",
    rf"\bhcd?\W+{_PARTNER}\b|\bhyd pol\b": "hydrocodone",
    r"\bpentaz\W+nalox": "pentazocine",
    r"^t ?# ?[234]\b": "codeine",
    r"\bb ?& ?o\b": "opium",
}
CODEINE_BY_NUMBER = {"2": 15, "3": 30, "4": 60}  # mg in "Tylenol #3"

BENZODIAZEPINES = _by_name(
    {
        "alprazolam": "niravam xanax",
        "chlordiazepoxide": "librax librium limbitrol",
        "clobazam": "onfi sympazan",
        "clonazepam": "klonopin",
        "clorazepate": "tranxene",
        "diazepam": "diastat libervant valium valtoco",
        "estazolam": "prosom",
        "flurazepam": "dalmane",
        "halazepam": "paxipam",
        "lorazepam": "ativan loreev",
        "midazolam": "nayzilam versed",
        "oxazepam": "serax",
        "prazepam": "centrax",
        "quazepam": "doral",
        "temazepam": "restoril",
        "triazolam": "halcion",
    }
)
GABAPENTIN = _by_name({"gabapentin": "gabarone gralise horizant neurontin"})


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


# Known not to be opioid analgesics. The list keeps the report of unmatched names short, and a word
# in it is never taken for an opioid by its stem.
OTHER_DRUGS = _words("""
    propoxycaine apomorphine apokyn kynmobi tiotropium spiriva ipratropium atrovent naloxone narcan
    kloxxado evzio naltrexone vivitrol revia methylnaltrexone relistor naloxegol movantik
    naldemedine nalmefene alvimopan loperamide imodium diphenoxylate lomotil atropine difenoxin
    eluxadoline viberzi dextromethorphan hydrocortisone hydrochlorothiazide hydroxyzine oxybutynin
    trazodone methylphenidate dexmethylphenidate ritalin concerta focalin metadate amphetamine
    adderall dextroamphetamine lisdexamfetamine vyvanse modafinil armodafinil phentermine zolpidem
    ambien eszopiclone lunesta zaleplon suvorexant pregabalin lyrica lacosamide phenobarbital
    butalbital carisoprodol soma cyclobenzaprine methocarbamol baclofen tizanidine testosterone
    dronabinol ketamine acetaminophen apap paracetamol tylenol aspirin caffeine ibuprofen naproxen
    ketorolac toradol celecoxib meloxicam diclofenac lidocaine promethazine guaifenesin ondansetron
    docusate senna amoxicillin cephalexin ciprofloxacin metronidazole azithromycin doxycycline
    prednisone enoxaparin warfarin apixaban lisinopril losartan amlodipine metoprolol atorvastatin
    simvastatin metformin levothyroxine omeprazole pantoprazole sertraline duloxetine albuterol
    furosemide
""")

SOLID_FORMS = _words("""
    tab tabs tablet tablets tb tbec tber odt cap caps capsule capsules caplet cp sup supp
    suppos suppository suppositories
""")
LIQUID_FORMS = _words("""
    sol soln solution liq liquid elix elixir syr syrp syrup susp suspension conc concentrate
    intensol tinc tincture drops sln solu lq elx syp sus suer con tnc linctus
""")
# Cough medicines, which are liquids unless a form says otherwise.
COUGH_STEMS = tuple(
    _words("prometh phenergan guaif guiat guaia cherat virtus robitus iophen homatr hydromet")
    | _words("hycodan chlorphen cpm tussionex tuzistra")
)
SYRINGES = _words("syringe syringes syrg")
# The unit of a quantity. The numbers are ASAP's.
COUNTED_UNITS = _words("each ea tab tablet 01 1")
LIQUID_UNITS = _words("ml mls cc milliliter milliliters millilitre millilitres 02 2")
UNCOUNTABLE_UNITS = _words("box boxes bottle bottles pack packs package kit gm gram grams 03 3")
INJECTED_FORMS = _words("""
    inj injection injectable iv im intravenous subcutaneous epidural intrathecal pca vial amp
    ampul ampule ampoule carpuject cartridge infusion implant pf astramorph duramorph
    infumorph mitigo sublimaze sdv mdv vl vials sosy ij amps ampules ampoules isecure
""")
OTHER_FORMS = _words("powder powd pwd crystals bulk cream gel ointment topical ionsys")
PATCHES = _words("patch patches ptch pat transdermal td tdsy duragesic")
# Words that say nothing of the ingredient.
FILLER = _words("""
    hcl hydrochloride hbr hydrobromide bromide sulfate tartrate bitartrate citrate phosphate sodium
    potassium calcium maleate succinate besylate dimesylate cypionate tromethamine salts mixed
    er xr sr cr ir dr la xl ec hfa extended delayed release oral nasal spray film inhaler
    inhalation handihaler respimat sublingual chewable with and mg mcg ml hr hour actuat usp
""").union(SOLID_FORMS, LIQUID_FORMS, INJECTED_FORMS, SYRINGES, OTHER_FORMS, PATCHES)
