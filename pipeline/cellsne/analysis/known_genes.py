"""The lists of genes that come with cellsne."""

from collections.abc import Collection


def _lists(**texts: str) -> dict[str, list[str]]:
    return {name.replace("_", " "): text.split() for name, text in texts.items()}


# Of Tirosh et al. 2016 (Science 352:189), as Scanpy's and Seurat's users have them. A gene that has
# since been renamed is given under both symbols. They match a mouse's symbols too, in any case.
S_GENES = """
    MCM5 PCNA TYMS FEN1 MCM2 MCM4 RRM1 UNG GINS2 MCM6 CDCA7 DTL PRIM1 UHRF1 MLF1IP CENPU HELLS RFC2
    RPA2 NASP RAD51AP1 GMNN WDR76 SLBP CCNE2 UBR7 POLD3 MSH2 ATAD2 RAD51 RRM2 CDC45 CDC6 EXO1 TIPIN
    DSCC1 BLM CASP8AP2 USP1 CLSPN POLA1 CHAF1B BRIP1 E2F8
"""
G2M_GENES = """
    HMGB2 CDK1 NUSAP1 UBE2C BIRC5 TPX2 TOP2A NDC80 CKS2 NUF2 CKS1B MKI67 TMPO CENPF TACC3 FAM64A
    PIMREG SMC4 CCNB2 CKAP2L CKAP2 AURKB BUB1 KIF11 ANP32E TUBB4B GTSE1 KIF20B HJURP CDCA3 HN1 JPT1
    CDC20 TTK CDC25C KIF2C RANGAP1 NCAPD2 DLGAP5 CDCA2 CDCA8 ECT2 KIF23 HMMR AURKA PSRC1 ANLN LBR
    CKAP5 CENPE CTCF NEK2 G2E3 GAS2L3 CBX5 CENPA
"""
CELL_CYCLE = {"S_score": S_GENES.split(), "G2M_score": G2M_GENES.split()}

# Model-compiled: a language model wrote these from its knowledge of the literature, and no
# immunologist has reviewed them.
_HUMAN_BLOOD = _lists(
    CD4_T="CD3D CD3E CD3G CD2 IL7R LTB MAL CCR7",
    CD8_T="CD3D CD3E CD3G CD8A CD8B CCL5 GZMK",
    NK="GNLY NKG7 KLRD1 KLRF1 PRF1 GZMB FGFBP2 KLRC1",
    B="MS4A1 CD79A CD79B CD19 BANK1 TCL1A",
    Plasma_cell="MZB1 JCHAIN IGJ SDC1 TNFRSF17 DERL3 PRDM1",
    CD14_monocyte="CD14 LYZ S100A8 S100A9 FCN1 VCAN",
    CD16_monocyte="FCGR3A MS4A7 LST1 CDKN1C LILRB2 CSF1R",
    Macrophage="C1QA C1QB C1QC APOE MRC1 CD163",
    Dendritic_cell="FCER1A CD1C CLEC10A CLEC9A FLT3 HLA-DQA1 HLA-DPB1",
    Plasmacytoid_dendritic_cell="LILRA4 CLEC4C IL3RA TCF4 SERPINF1 ITM2C SPIB",
    Neutrophil="FCGR3B CXCR2 CSF3R MMP9 LTF CAMP LCN2",
    Granulocyte_progenitor="MPO ELANE AZU1 PRTN3 CTSG",
    Mast_cell_or_basophil="CPA3 HDC MS4A2 GATA2 TPSAB1",
    Megakaryocyte_or_platelet="PPBP PF4 GP9 ITGA2B TUBB1 GNG11",
    Erythroid="HBB HBA1 HBA2 ALAS2 AHSP CA1 GYPA",
    Stem_or_progenitor_cell="CD34 SPINK2 AVP CRHBP PRSS57 CYTL1",
)
_MOUSE_BLOOD = _lists(
    CD4_T="Cd3d Cd3e Cd3g Cd4 Il7r Lef1 Cd28",
    CD8_T="Cd3d Cd3e Cd3g Cd8a Cd8b1 Nkg7",
    NK="Ncr1 Klrb1c Klre1 Gzma Prf1 Nkg7 Klra8",
    B="Cd79a Cd79b Ms4a1 Cd19 Ebf1 Pax5",
    Plasma_cell="Jchain Igj Sdc1 Mzb1 Derl3 Prdm1 Tnfrsf17",
    Classical_monocyte="Ly6c2 Ccr2 F13a1 Fn1 Lyz2 Csf1r",
    Nonclassical_monocyte="Ace Treml4 Ear2 Fcgr4 Cx3cr1 Csf1r",
    Macrophage="C1qa C1qb C1qc Adgre1 Mrc1 Vcam1",
    Dendritic_cell="Flt3 Cd209a Xcr1 Clec9a Itgax H2-Aa H2-Ab1",
    Plasmacytoid_dendritic_cell="Siglech Bst2 Ccr9 Cox6a2 Tcf4 Ly6d",
    Neutrophil="S100a8 S100a9 Ly6g Retnlg Mmp9 Cxcr2 Ltf Ngp",
    Granulocyte_progenitor="Mpo Elane Prtn3 Ctsg Ms4a3",
    Mast_cell_or_basophil="Cpa3 Mcpt8 Prss34 Ms4a2 Fcer1a Gata2",
    Megakaryocyte_or_platelet="Pf4 Ppbp Gp9 Itga2b Tubb1 Gng11",
    Erythroid="Hba-a1 Hbb-bs Hbb-bt Alas2 Car1 Car2 Gypa Klf1",
    Stem_or_progenitor_cell="Cd34 Kit Hlf Meis1 Mecom Adgrg1",
)


def blood_markers(symbols: Collection[str]) -> dict[str, list[str]]:
    """The table for human or for mouse, whichever has more of these symbols in their own case."""
    known = set(symbols)
    return max(
        (_HUMAN_BLOOD, _MOUSE_BLOOD),
        key=lambda table: len(known.intersection(g for genes in table.values() for g in genes)),
    )
